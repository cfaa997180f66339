"""How fine a detail the data show above their noise."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._projectors import System
from fastel._projectors.response import Rings

_NARROWEST = 3  # cosines across the detector


def resolved_band(A: System, data: Array) -> Array:
    """By problem, the share of the detector's frequencies at which the signal outweighs noise."""
    if A.directions is None:
        problems = [data] if A.whole else data[:, None]
        return np.array([_band_in_image(A, problem) for problem in problems])
    return _bands_in_views(A.directions, data, A.whole)


def _share_above_noise(spectrum: Array, noise: float | None = None) -> float:
    """The Wiener gain of a power spectrum, summed until it first ends, over the whole band."""
    bins = len(spectrum)
    if not (noise := spectrum[4 * bins // 5 :].mean() if noise is None else noise):
        return 1.0
    k = np.arange(bins)
    low, high = 3 * k // 4, np.minimum(5 * k // 4 + 2, bins)
    # Summed from the fine end, lest the coarse end's power swamp the rest in rounding.
    above = np.append(np.cumsum(spectrum[::-1])[::-1], 0)
    smooth = np.maximum((above[low] - above[high]) / (high - low), noise)
    return min(max(np.minimum.accumulate(1 - noise / smooth).sum(), _NARROWEST) / bins, 1.0)


def _band_in_image(A: System, data: Array) -> float:
    """From the data's back-projection over that of white noise, which any operator can give."""
    white = np.random.default_rng(0).standard_normal(data.shape).astype(data.dtype)
    rings = Rings(A.stack_shape())
    signal, noise = (rings.sums(rings.transform(A.adjoint(b)) ** 2) for b in (data, white))
    spectrum = signal / np.maximum(noise, 1e-300)
    # Where the operator passes nothing, what leaks from the coarse end makes the ratio rise again.
    floor = min(part.mean() for part in np.array_split(spectrum, min(5, len(spectrum))))
    return min(_share_above_noise(spectrum, floor) / A.bins_per_pixel, 1.0)


def _bands_in_views(angles: Array, sinograms: Array, together: bool) -> Array:
    """Neighbouring views agree on coarse detail, so many noisy views count as a few clean ones."""
    from scipy import fft

    _, views, bins = sinograms.shape
    order = np.argsort(angles, kind="stable")
    gaps = np.diff(angles[order], prepend=angles[order[-1]] - 2 * np.pi)
    order = np.roll(order, -gaps.argmax())
    # A point inside the field of view crosses the k-th cosine no faster than this.
    k = np.arange(bins)
    harmonics = np.minimum(3 + (k * (np.pi - gaps.max() / 2)).astype(int), views)
    signal = np.arange(views)[:, None] < harmonics

    def spectrum(sinogram: Array) -> Array:
        power = np.square(fft.dctn(sinogram[order], norm="ortho", overwrite_x=True), dtype=float)
        return power.sum(axis=0, where=signal) / harmonics

    spectra = np.array([spectrum(sinogram) for sinogram in sinograms])
    return np.array([_share_above_noise(s) for s in ([spectra.sum(0)] if together else spectra)])
