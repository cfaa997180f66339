"""The updates of SART and ART on the rows of a CSR matrix."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._runtime.jit import inline, serial


@inline
def _clip(value: np.float32, low: np.float32, high: np.float32) -> np.float32:
    value = low if value < low else value
    return high if value > high else value


@serial
def sart_views(
    weights: Array,
    pixels: Array,
    starts: Array,
    views: Array,
    sinogram: Array,
    active: Array,
    free: Array,
    relaxation: float,
    least: float,
    low: float,
    high: float,
    image: Array,
) -> None:
    """Update the ``free`` pixels of a flat image from the ``active`` rays of one view at a time.

    The rule is that of `Direct.sart`.
    """
    floor, ceiling, bins = np.float32(low), np.float32(high), sinogram.shape[1]
    sums = np.zeros((len(image), 3), np.float32)
    for view in views:
        for ray in range(bins):
            entries = range(starts[view * bins + ray], starts[view * bins + ray + 1])
            length = total = np.float32(0)
            for k in entries:
                if free[pixels[k]]:
                    length += weights[k]
                    total += weights[k] * image[pixels[k]]
            if active[view, ray] and length:
                step = np.float32(relaxation) * (sinogram[view, ray] - total) / length
                for k in entries:
                    sums[pixels[k], 0] += step * weights[k]
                    sums[pixels[k], 1] += weights[k]
                    sums[pixels[k], 2] += length * weights[k]
        for pixel in range(len(image)):
            if free[pixel] and sums[pixel, 2] > least:
                image[pixel] += sums[pixel, 0] / sums[pixel, 1]
            image[pixel] = _clip(image[pixel], floor, ceiling)
            sums[pixel, 0] = sums[pixel, 1] = sums[pixel, 2] = 0


@serial(reorder=True)
def art_rays(
    weights: Array,
    pixels: Array,
    starts: Array,
    measured: Array,
    free: Array,
    relaxation: float,
    low: float,
    high: float,
    image: Array,
) -> None:
    """Update the ``free`` pixels of a flat image from one ray after another."""
    floor, ceiling = np.float32(low), np.float32(high)
    for ray in range(len(measured)):
        norm = total = np.float32(0)
        for k in range(starts[ray], starts[ray + 1]):
            if free[pixels[k]]:
                norm += weights[k] * weights[k]
                total += weights[k] * image[pixels[k]]
        if norm > 0:
            step = np.float32(relaxation) * (measured[ray] - total) / norm
            for k in range(starts[ray], starts[ray + 1]):
                if free[pixels[k]]:
                    image[pixels[k]] = _clip(image[pixels[k]] + step * weights[k], floor, ceiling)
