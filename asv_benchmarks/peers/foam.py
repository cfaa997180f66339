"""A foam of discs at any size. Its sinogram is analytic, so no projector is favoured."""

import functools

import numba
import numpy as np

from .timing import half_turn

DENSEST = 1.5
"""The attenuation along the densest ray."""


def _discs(size, rng):
    """Rows of x, y, radius and contrast: a cylinder, then pores and grains that do not touch."""
    body = 0.47 * size
    discs = np.array([[0, 0, body, 1]])
    for radius in -np.sort(-(2.5 + 0.05 * size * rng.random(2500) ** 5)):
        for _ in range(8):
            x, y = rng.uniform(-body, body, 2)
            others = discs[1:]
            gaps = np.hypot(others[:, 0] - x, others[:, 1] - y) - others[:, 2] - radius
            if np.hypot(x, y) + radius < body - 3 and (gaps > 2).all():
                discs = np.vstack([discs, [x, y, radius, rng.choice([-1, -1, -0.3, 0.6])]])
                break
    return discs


def _near(centre, radius, size):
    return slice(max(int(centre - radius - 1), 0), min(int(centre + radius + 3), size))


def _image(discs, size):
    image, index, middle = np.zeros((size, size), np.float32), np.arange(size), (size - 1) / 2
    for x, y, radius, contrast in discs:
        rows, columns = _near(middle - y, radius, size), _near(middle + x, radius, size)
        distance = np.hypot(index[rows, None] - middle + y, index[columns] - middle - x)
        image[rows, columns] += contrast * np.clip(radius + 0.5 - distance, 0, 1)
    return image


@numba.njit
def _strips(discs, angles, size):
    """The area of each disc under each bin."""
    sinogram = np.zeros((len(angles), size))
    for view, angle in enumerate(angles):
        for x, y, radius, contrast in discs:
            centre = (size - 1) / 2 + x * np.cos(angle) + y * np.sin(angle)
            left = -np.pi / 2
            for k in range(round(centre - radius), min(round(centre + radius) + 1, size)):
                edge = min((k + 0.5 - centre) / radius, 1.0)
                right = np.arcsin(edge) + edge * np.sqrt(1 - edge**2)
                sinogram[view, k] += contrast * radius**2 * (right - left)
                left = right
    return sinogram


@functools.cache
def foam(size, views, photons=3000):
    """Line integrals in pixels, their angles, and the image. With no count, there is no noise."""
    rng, angles = np.random.default_rng(1), half_turn(views)
    discs = _discs(size, rng)
    clean = _strips(discs, angles, size)
    if photons is None:
        return clean.astype(np.float32), angles, _image(discs, size)
    attenuation = DENSEST / clean.max()
    counts = np.maximum(rng.poisson(photons * np.exp(-attenuation * clean)), 1)
    return (np.log(photons / counts) / attenuation).astype(np.float32), angles, _image(discs, size)
