"""How fine a detail the data show above their noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._projectors import System
from fastel._projectors.response import Rings
from fastel._runtime.threads import by_rows, transform_threads
from fastel._solvers.problem import Problem

_NARROWEST = 3  # cosines across the detector
_NOISE_PARTS = 5  # the finest of so many parts of the band is taken for noise


class Bandwidth(NamedTuple):
    """What the spectrum of the data shows, by problem."""

    width: Array
    """The share of the detector's frequencies at which signal outweighs noise."""
    noise: Array
    """For each cosine along the detector, the share of the power that is noise."""

    @classmethod
    def of(cls, problem: Problem) -> Bandwidth:
        noise = _noise_shares(problem.A, problem.integrals)
        return cls(_resolved(problem.A, problem.integrals, noise), noise)


def _resolved(A: System, data: Array, shares: Array) -> Array:
    in_views = np.array([_band(share) for share in shares])
    if A.directions is not None:
        return in_views
    # Other data may look like noise along their last axis, and still show the image.
    problems = [data] if A.whole else data[:, None]
    bands = np.array([_band(_noise_share_in_image(A, problem)) for problem in problems])
    return np.clip(bands / A.response.bins_per_pixel, in_views, 1)


def _noise_shares(A: System, sinograms: Array) -> Array:
    """By problem and cosine along the detector, the share of a scan's power that is noise.

    Neighbouring views agree on coarse detail, so many noisy views count as a few clean ones.
    """
    from scipy import fft

    _, views, bins = sinograms.shape
    order, arc = along_the_arc(A)
    # A point inside the field of view crosses the k-th cosine no faster than this.
    harmonics = np.minimum(3 + (np.arange(bins) * arc / 2).astype(int), views)

    def power(cosines: Array, index: Array) -> Array:
        return np.square(cosines * (index < harmonics), dtype=float).sum(axis=0)

    def spectrum(sinogram: Array) -> Array:
        threads = transform_threads(sinogram)
        cosines = fft.dctn(sinogram[order], norm="ortho", overwrite_x=True, workers=threads)
        return np.sum(by_rows(power, cosines, np.arange(views)[:, None]), axis=0) / harmonics

    spectra = np.array([spectrum(sinogram) for sinogram in sinograms])
    if A.whole:
        spectra = spectra.sum(axis=0, keepdims=True)
    finest = (_NOISE_PARTS - 1) * bins // _NOISE_PARTS
    return np.array([_noise_share(one, one[finest:].mean()) for one in spectra])


def along_the_arc(A: System) -> tuple[Array, float]:
    """The views in order from their widest gap on, and the angle that they span."""
    if A.directions is None:
        return np.arange(A.n_views), np.pi
    order = np.argsort(A.directions, kind="stable")
    gaps = np.diff(A.directions[order], prepend=A.directions[order[-1]] - 2 * np.pi)
    return np.roll(order, -gaps.argmax()), float(2 * np.pi - gaps.max())


def _noise_share_in_image(A: System, data: Array) -> Array:
    """From the data's back-projection over that of white noise, which any operator can give."""
    white = np.random.default_rng(0).standard_normal(data.shape).astype(data.dtype)
    rings = Rings(A.stack_shape())
    signal, noise = (rings.sums(rings.transform(A.adjoint(b)) ** 2) for b in (data, white))
    spectrum = signal / np.maximum(noise, 1e-300)
    # Where the operator passes nothing, what leaks from the coarse end makes the ratio rise again.
    parts = np.array_split(spectrum, min(_NOISE_PARTS, len(spectrum)))
    return _noise_share(spectrum, min(part.mean() for part in parts))


def _noise_share(spectrum: Array, noise: float) -> Array:
    """The noise over the spectrum, smoothed in proportion to the frequency."""
    if not noise:
        return np.zeros(len(spectrum))
    k = np.arange(len(spectrum))
    low, high = 3 * k // 4, np.minimum(5 * k // 4 + 2, len(k))
    # Summed from the fine end, lest the coarse end's power swamp the rest in rounding.
    above = np.append(np.cumsum(spectrum[::-1])[::-1], 0)
    return noise / np.maximum((above[low] - above[high]) / (high - low), noise)


def _band(noise_share: Array) -> float:
    """The mean of the Wiener gain, which is not allowed to rise again."""
    passed = np.minimum.accumulate(1 - noise_share).sum()
    return min(max(passed, _NARROWEST) / len(noise_share), 1.0)
