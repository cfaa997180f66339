"""Phantoms, seeded noise and error measures, for experiments."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._geometry.planar import ParallelBeam
from fastel._projectors import Projector
from fastel._solvers.driver import Result
from fastel._solvers.problem import blur

__all__ = [
    "BonePhantom",
    "CTCase",
    "Sweep",
    "bone_phantom",
    "ct_case",
    "ct_phantom",
    "emission_noise",
    "rmse",
    "shepp_logan",
    "sweep",
    "transmission_noise",
]

# Value, half-axes, centre and tilt in degrees: Shepp and Logan (1974), with Toft's contrasts.
_HEAD = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def _centres(size: int) -> tuple[Array, Array]:
    """The x and y of the pixel centres on the square [-1, 1]^2."""
    size = _checks.integer("size", size, maximum=_checks.MAX_SIDE)
    _checks.fits_memory(f"a phantom of {size} x {size} pixels", 64 * size**2)
    axis = (np.arange(size) + 0.5) / size * 2 - 1
    return axis[None, :], -axis[:, None]


def _gaussian(squared_distance: Array, fwhm: float) -> Array:
    return np.exp(-4 * np.log(2) * squared_distance / fwhm**2)


def ct_phantom(size: int = 250) -> Array:
    """The paper's CT phantom at the pixel centres: a rectangle, two Gaussians and two domes.

    The shapes are those of model 9 of TomoPhantom [1]_, each of height 1.

    Parameters
    ----------
    size : int
        The pixels along each side.

    Returns
    -------
    ndarray, shape (size, size)

    References
    ----------
    .. [1] D. Kazantsev, V. Pickalov, S. Nagella, E. Pasca and P. J. Withers, "TomoPhantom",
       SoftwareX 7, 150 (2018).

    Examples
    --------
    >>> from fastel import simulate
    >>> float(simulate.ct_phantom(64)[32, 32].round(3))  # in the rectangle
    1.0
    """
    x, y = _centres(size)
    image = 1.0 * ((np.abs(x) <= 0.15) & (np.abs(y) <= 0.25))
    for side in (-1, 1):
        image += _gaussian(x**2 + (y - 0.6 * side) ** 2, 0.15)
        image += np.sqrt(np.maximum(1 - ((x - 0.55 * side) ** 2 + y**2) / 0.2**2, 0))
    return image


def shepp_logan(size: int = 256) -> Array:
    """The Shepp-Logan head at the pixel centres, in its high-contrast form with values 0 to 1.

    Parameters
    ----------
    size : int
        The pixels along each side.

    Returns
    -------
    ndarray, shape (size, size)

    References
    ----------
    .. [1] L. A. Shepp and B. F. Logan, "The Fourier reconstruction of a head section",
       IEEE Trans. Nucl. Sci. 21, 21 (1974).
    .. [2] P. Toft, The Radon Transform: Theory and Implementation, PhD thesis, Technical
       University of Denmark (1996).

    Examples
    --------
    >>> from fastel import simulate
    >>> float(simulate.shepp_logan(64)[32, 32])  # in the brain
    0.2
    """
    x, y = _centres(size)
    image = np.zeros((size, size))
    for value, a, b, x0, y0, tilt in _HEAD:
        point = ((x - x0) + 1j * (y - y0)) * np.exp(-1j * np.deg2rad(tilt))
        image += value * ((point.real / a) ** 2 + (point.imag / b) ** 2 <= 1)
    return image.round(12) + 0.0


class BonePhantom(NamedTuple):
    """An emission phantom, and the masks of the two regions in which errors are measured.

    Attributes
    ----------
    image : ndarray, shape (size, size)
        The activity.
    bone, gaussians : ndarray of bool, shape (size, size)
        The bone with its interior, and the spots around it.

    Examples
    --------
    >>> from fastel import simulate
    >>> image, bone, gaussians = simulate.bone_phantom(64)
    >>> bool((bone & gaussians).any())
    False
    """

    image: Array
    bone: Array
    gaussians: Array


def bone_phantom(size: int = 400, *, seed: int = 0) -> BonePhantom:
    """A generated substitute for the paper's mouse bone, whose scan is not available.

    It has a sharp rim, inner struts, a faint uneven background, one small dot near the centre, and
    six Gaussians of different widths around the bone.

    Parameters
    ----------
    size : int
        The pixels along each side.
    seed : int
        It varies the struts and the background.

    Returns
    -------
    BonePhantom

    Examples
    --------
    >>> from fastel import simulate
    >>> phantom = simulate.bone_phantom(64)
    >>> float(phantom.image[phantom.bone].max().round(1))  # the rim
    1.0
    """
    x, y = _centres(size)
    rng = np.random.default_rng(seed)

    def waves(frequency: float) -> Array:
        """A smooth random field of unit variance."""
        turns, phases = rng.uniform(0, 2 * np.pi, (2, 24))
        along = (frequency * (x * np.cos(turn) + y * np.sin(turn)) for turn in turns)
        return sum(map(np.cos, map(np.add, along, phases)), np.zeros((size, size))) / np.sqrt(12)

    distance, turn = np.hypot(x, y), np.arctan2(y, x)
    radius = distance / (0.5 + 0.05 * np.cos(2 * turn - 0.6) + 0.035 * np.cos(3 * turn + 1))
    rim = (radius <= 1) & (radius > 0.86 + 0.03 * np.cos(turn + 0.5))
    struts = (np.abs(waves(20)) < 0.24) & (radius < 0.92) & (distance > 0.13)
    image = (radius <= 1) * np.clip(0.15 + 0.03 * waves(7), 0.05, None)
    image[struts], image[rim] = 0.7, 1.0
    image[np.hypot(x - 0.02, y + 0.01) <= max(0.015, 1.5 / size)] = 0.6
    spots = np.zeros((size, size), bool)
    for index, fwhm in enumerate(np.linspace(0.06, 0.18, 6)):
        place = 0.76 * np.exp(1j * (0.4 + index * np.pi / 3))
        spot = _gaussian((x - place.real) ** 2 + (y - place.imag) ** 2, fwhm)
        image += 0.8 * spot
        spots |= spot > 0.05
    return BonePhantom(image, radius <= 1, spots & (radius > 1))


def transmission_noise(sinogram: ArrayLike, photons: float, *, seed: int = 0) -> Array:
    """Line integrals as measured with ``photons`` per bin in the open beam.

    Counts are Poisson with mean ``photons * exp(-sinogram)``; a count of zero is taken as one.

    Parameters
    ----------
    sinogram : array_like
        Line integrals of the attenuation, which have no unit.
    photons : float
        The mean count of a bin without the object.
    seed : int
        Of the random numbers.

    Returns
    -------
    ndarray
        Noisy line integrals, in the same shape.

    Examples
    --------
    >>> import numpy as np
    >>> from fastel import simulate
    >>> noisy = simulate.transmission_noise(np.zeros((90, 64)), photons=1e4)
    >>> float(noisy.std().round(3))  # one over the root of the count
    0.01
    """
    clean, photons = _checks.real_array("sinogram", sinogram), _checks.positive("photons", photons)
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-clean))
    return np.log(photons / np.maximum(counts, 1))


def emission_noise(
    sinogram: ArrayLike, total: float, *, psf: float | None = None, seed: int = 0
) -> tuple[Array, float]:
    """Poisson counts of an emission scan.

    Parameters
    ----------
    sinogram : array_like, shape (..., views, detectors)
        Line integrals of the activity.
    total : float
        The expected sum of the counts.
    psf : float, optional
        The FWHM, in bins, of a Gaussian blur that comes before the noise.
    seed : int
        Of the random numbers.

    Returns
    -------
    counts : ndarray of int
        In the same shape.
    scale : float
        Counts for each unit of ``sinogram``. Divide a reconstruction by it to get the phantom.

    Examples
    --------
    >>> import numpy as np
    >>> from fastel import simulate
    >>> counts, scale = simulate.emission_noise(np.ones((10, 10)), total=1e6)
    >>> scale, round(counts.sum() / 1e6)
    (10000.0, 1)
    """
    clean = _checks.non_negative("sinogram", _checks.real_array("sinogram", sinogram))
    clean = blur(clean, _checks.number("psf", psf or 0, minimum=0))
    scale = _checks.positive("total", total) / _checks.positive("the sinogram's sum", clean.sum())
    return np.random.default_rng(seed).poisson(scale * clean), scale


def rmse(image: ArrayLike, truth: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """The paper's relative error, ``|image - truth| / |truth|``, over ``mask`` if given.

    Parameters
    ----------
    image, truth : array_like
        Of one shape.
    mask : array_like, optional
        Where it is not zero, pixels count.

    Returns
    -------
    float
        The ratio of the 2-norms.

    Examples
    --------
    >>> from fastel import simulate
    >>> simulate.rmse([3, 5], [3, 4])
    0.2
    """
    found, exact = _checks.real_array("image", image), _checks.real_array("truth", truth)
    if found.shape != exact.shape:
        raise ValueError(f"image has shape {found.shape}, but truth has {exact.shape}")
    if mask is not None:
        inside = _checks.broadcast("mask", _checks.real_array("mask", mask) != 0, exact.shape)
        found, exact = found[inside], exact[inside]
    if not exact.any():
        raise ValueError("truth is zero wherever it is compared, so there is no relative error")
    return float(np.sqrt(np.square(found - exact).sum() / np.square(exact).sum()))


Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Sweep(Generic[Value]):
    """The values of a parameter that were tried, and the error of each.

    Attributes
    ----------
    values : tuple
        In the order in which they were tried.
    errors : ndarray
        The `rmse` of each.

    Examples
    --------
    >>> from fastel import simulate
    >>> found = simulate.sweep(lambda gain: [3 * gain, 4 * gain], [0.5, 1, 2], truth=[3, 4])
    >>> found.errors.tolist()
    [0.5, 0.0, 1.0]
    """

    values: tuple[Value, ...]
    errors: Array

    @property
    def best(self) -> Value:
        """The value with the lowest error."""
        return self.values[int(self.errors.argmin())]


def sweep(
    solve: Callable[[Value], ArrayLike | Result],
    values: Iterable[Value],
    truth: ArrayLike,
    *,
    mask: ArrayLike | None = None,
) -> Sweep[Value]:
    """Try values of a parameter against a known image.

    Parameters
    ----------
    solve : callable
        From a value to an image or a `Result`.
    values : iterable
        Those to try.
    truth : array_like
        The known image.
    mask : array_like, optional
        Where it is not zero, pixels count.

    Returns
    -------
    Sweep
        The `rmse` of each value, and the best.

    Examples
    --------
    >>> from fastel import simulate
    >>> found = simulate.sweep(lambda gain: [3 * gain, 4 * gain], [0.5, 1, 2], truth=[3, 4])
    >>> found.best
    1
    """
    tried = tuple(values)
    if not tried:
        raise ValueError("values is empty")
    rmse(truth, truth, mask=mask)  # a bad truth or mask should not wait for the first solve
    images = (cast(ArrayLike, getattr(found, "image", found)) for found in map(solve, tried))
    return Sweep(tried, np.array([rmse(image, truth, mask=mask) for image in images]))


class CTCase(NamedTuple):
    """Noisy data in unit pixels, their projector, and the phantom sampled in two ways.

    Attributes
    ----------
    sinogram : ndarray, shape (views, detectors)
        Noisy line integrals.
    projector : Projector
        The one to reconstruct them with.
    area_truth, point_truth : ndarray, shape (size, size)
        The phantom's mean over each pixel, and its value at each centre.

    Examples
    --------
    >>> from fastel import simulate
    >>> sinogram, projector, truth, _ = simulate.ct_case(64, views=30)
    >>> sinogram.shape, projector.image_shape
    ((30, 91), (64, 64))
    """

    sinogram: Array
    projector: Projector
    area_truth: Array
    point_truth: Array


def ct_case(size: int = 250, *, views: int = 90, photons: float = 3e5, seed: int = 0) -> CTCase:
    """The paper's CT experiment.

    The phantom is projected with the strip kernel from a grid twice as fine, so the data do not
    come from the model that reconstructs them. The area truth averages that grid two by two; the
    point truth samples the phantom at the pixel centres.

    Parameters
    ----------
    size : int
        The pixels along each side.
    views : int
        Spread evenly over half a turn.
    photons : float
        The mean count of a bin without the object.
    seed : int
        Of the random numbers.

    Returns
    -------
    CTCase

    Examples
    --------
    >>> import fastel
    >>> case = fastel.simulate.ct_case(64)
    >>> image = fastel.fbp(case.sinogram, case.projector)
    >>> fastel.simulate.rmse(image, case.area_truth) < 0.2
    True
    """
    point, fine = ct_phantom(size), ct_phantom(2 * size)
    angles = np.linspace(0, np.pi, _checks.integer("views", views), endpoint=False)
    geometry = ParallelBeam(angles, int(np.ceil(size * np.sqrt(2))))
    clean = Projector(geometry, fine.shape, 0.5, "strip").forward(fine)
    sinogram = transmission_noise(clean * (2 / size), photons, seed=seed) * (size / 2)
    area = fine.reshape(size, 2, size, 2).mean(axis=(1, 3))
    return CTCase(sinogram.astype(np.float32), Projector(geometry, point.shape), area, point)
