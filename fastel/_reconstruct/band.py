"""How fine a detail the data show above their noise."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._geometry import Geometry

_NARROWEST = 3  # cosines across the detector


def directions(geometry: Geometry) -> Array:
    """Each view's angle, within one turn."""
    first = geometry._vectors()[:, :2]
    return np.round(np.arctan2(first[:, 0], -first[:, 1]), 6) % (2 * np.pi)


def resolved_band(geometry: Geometry, sinograms: Array) -> Array:
    """By slice, the share of the detector's frequencies at which the signal outweighs the noise.

    Neighbouring views agree on coarse detail, so many noisy views count as a few clean ones.
    """
    from scipy import fft

    _, views, bins = sinograms.shape
    angles = directions(geometry)
    order = np.argsort(angles, kind="stable")
    gaps = np.diff(angles[order], prepend=angles[order[-1]] - 2 * np.pi)
    order = np.roll(order, -gaps.argmax())
    # A point inside the field of view crosses the k-th cosine no faster than this.
    k = np.arange(bins)
    harmonics = np.minimum(3 + (k * (np.pi - gaps.max() / 2)).astype(int), views)
    signal = np.arange(views)[:, None] < harmonics
    low, high = 3 * k // 4, np.minimum(5 * k // 4 + 2, bins)

    def band(sinogram: Array) -> float:
        power = np.square(fft.dctn(sinogram[order], norm="ortho", overwrite_x=True), dtype=float)
        spectrum = power.sum(axis=0, where=signal) / harmonics
        if not (noise := spectrum[4 * bins // 5 :].mean()):
            return 1.0
        # Summed from the fine end, lest the coarse end's power swamp the rest in rounding.
        above = np.append(np.cumsum(spectrum[::-1])[::-1], 0)
        smooth = np.maximum((above[low] - above[high]) / (high - low), noise)
        return min(max(np.minimum.accumulate(1 - noise / smooth).sum(), _NARROWEST) / bins, 1.0)

    return np.array([band(sinogram) for sinogram in sinograms])
