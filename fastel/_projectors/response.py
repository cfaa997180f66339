"""What ``A* A`` is like as a convolution: by formula for a scan, and by probing for any other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastel._checks import Array

RAY_OVERLAP = 0.6
"""The sum of a pixel's squared weights in one view, for bins and pixels of unit width."""
AXIAL_OVERLAP = 2 / 3
"""The mean sum of the two squared weights of linear interpolation between slices."""
PIXEL_BLUR = 0.1
"""The variance, in pixels squared, of the blur that interpolating between pixels adds."""
LEAST_GAIN = 0.05
"""The floor under a blur's response, since inverting more would only amplify the model's errors."""
FWHM = (8 * np.log(2)) ** 0.5
"""A Gaussian's full width at half maximum, in sigmas."""
_COARSE = 0.1  # cycles per pixel: a frequency that any useful operator passes


@dataclass(frozen=True)
class Response:
    """What preconditioners and the guess at alpha know of ``A* A``."""

    diagonal: float
    """A typical diagonal entry."""
    spectrum: Callable[[Array, Array | float], Array]
    """Its gain over `diagonal`, at frequencies in cycles per pixel in slices and across them."""
    bins_per_pixel: float
    """How many detector bins a pixel's width covers."""
    blur: float = 0.0
    """The sigma, in pixels, of a blur that the system itself holds, at the image's middle."""
    incomplete: bool = False
    """Whether rays cross the slices, so that even endless views leave some detail open."""


def scan_spectrum(frequency: Array, views: int, side: float, blur: float = 0.0) -> Array:
    """A scan's response over its diagonal. ``blur`` is the detector's sigma, in pixels."""
    # Where views are too few to fill the plane, each one still responds on its own line.
    filled = 1 / (np.pi * np.sqrt(frequency**2 + (0.35 / side) ** 2))
    response = np.maximum(filled, 0.5 * side / views)
    return response * blur_gain(frequency, (blur**2 + PIXEL_BLUR) ** 0.5) / RAY_OVERLAP


def blur_gain(frequency: Array | float, sigma: float) -> Array:
    """The response of a Gaussian blur and its transpose."""
    return np.maximum(np.exp(-np.square(2 * np.pi * sigma * frequency)), LEAST_GAIN)


class Rings:
    """The cosine transform of images, in rings of equal frequency."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        axes = np.meshgrid(*(np.arange(n) / (2 * n) for n in shape), indexing="ij", sparse=True)
        self.frequency = np.sqrt(sum(np.square(axis) for axis in axes))
        self.count = max(shape)
        self._ring = np.minimum((2 * self.count * self.frequency).round(), self.count - 1)
        self._ring = self._ring.astype(np.intp).ravel()

    @staticmethod
    def transform(images: Array) -> Array:
        from scipy import fft

        return fft.dctn(images.astype(float), norm="ortho")

    @staticmethod
    def inverse(cosines: Array) -> Array:
        from scipy import fft

        return fft.idctn(cosines, norm="ortho")

    def sums(self, values: Array) -> Array:
        """The sum over each ring, of which ring ``k`` lies at ``k / (2 count)``."""
        return np.bincount(self._ring, values.ravel(), self.count)


def probe(
    forward: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    shape: tuple[int, ...],
    dtype: np.dtype[np.floating],
) -> Response:
    """The response of any operator, from what it does to white noise."""
    from scipy import fft, ndimage

    rings = Rings(shape)
    noise = np.random.default_rng(0).choice([-1.0, 1.0], shape)  # its cosines
    data = forward(rings.inverse(noise).astype(dtype))
    diagonal = float(np.square(data, dtype=float).sum() / noise.size) or 1.0
    back = rings.transform(adjoint(data)) / diagonal
    # The mean eigenvalue, weighted by itself, is that of the directions that the data see.
    second, first, count = (
        ndimage.uniform_filter1d(rings.sums(values), 3, mode="nearest")
        for values in (back**2, back * noise, noise**2)
    )
    least = np.sqrt(np.maximum(second * count, 0)) / max(shape)  # a ring holds one seen line
    gains = np.maximum(second / np.maximum(first, least + 1e-300), LEAST_GAIN)

    # Waves of one length, faded out at the borders, show what that length is in the data.
    wave = min(max(_COARSE, 4 / rings.count), 0.25)
    waves = rings.inverse(noise * np.exp(-np.square(5 * (rings.frequency / wave - 1))))
    for axis in np.ix_(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in shape)):
        waves *= axis**2
    power = np.square(fft.dct(forward(waves.astype(dtype))), dtype=float).sum(axis=(0, 1))
    median = np.interp(power.sum() / 2, np.cumsum(power) - power / 2, np.arange(len(power)))
    bins_per_pixel = float(wave * 2 * len(power) / max(median, 1))

    def spectrum(in_plane: Array, axial: Array | float) -> Array:
        return np.interp(2 * len(gains) * np.hypot(in_plane, axial), np.arange(len(gains)), gains)

    return Response(diagonal, spectrum, bins_per_pixel)
