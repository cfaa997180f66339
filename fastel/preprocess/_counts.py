"""The noise of a sinogram, and line integrals from few photons without the log's bias.

The log of a few counts is biased, and that of none is infinite. So the log is taken of a local
mean ``m`` of the transmission ``t``, and the ray's own count enters linearly:
``-log(m) + (m - t) / m``, with the weight ``m``. That is a Newton step on the Poisson likelihood.
The blur of ``m`` cancels to first order, and a mean of K photons leaves a bias of 1 / (2 K).
"""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel.preprocess._frames import SURE, thinned

_ENOUGH = 50  # photons in a mean, for a bias of 0.01
_MOST = 1 / float(np.finfo(np.float32).eps)  # photons: noise-free data may hold zeros
_WINDOWS = (3, 5, 9, 17)  # the widest holds enough at 0.2 photons a ray
_TILE = 16  # bins over which the noise is taken as even


def local_noise(sinogram: Array) -> tuple[Array, Array]:
    """The mean and the noise's variance in small tiles. Edges raise the variance in a few.

    Second differences along both axes remove stripes, flicker and the smooth object.
    """
    views, bins = sinogram.shape
    if min(views, bins) < 3:
        return np.ones(1), np.zeros(1)
    middle = thinned(np.arange(1, views - 1))
    before, at, after = (sinogram[middle + step].astype(float) for step in (-1, 0, 1))
    width = min(_TILE, bins - 2)

    def tiles(values: Array) -> Array:
        return values[:, : (bins - 2) // width * width].reshape(-1, width).mean(axis=1)

    rough = np.diff(before - 2 * at + after, 2, axis=1)
    return tiles((before + at + after)[:, 1:] / 3), tiles(rough**2) / 36


def open_beam_photons(transmitted: Array) -> float:
    """The photons in a ray that meets nothing, from the noise of some sinograms, to two digits."""
    level, variance = np.concatenate([local_noise(one) for one in transmitted], axis=1)
    lit = (level > 0) & np.isfinite(variance)
    relative = np.median(variance[lit] / level[lit]) if lit.any() else 0
    return float(f"{1 / relative:.2g}") if relative > 0 else np.inf


def drop_false_zeros(lines: Array, photons: float) -> None:
    """Set to NaN the zeros between bright pixels, which are dead. Other zeros are measurements."""
    from scipy.ndimage import binary_propagation

    dark = lines <= 0
    hit = np.flatnonzero(dark.any(axis=1))
    if not len(hit):
        return
    index = np.arange(2, lines.shape[1] + 2)
    padded = np.pad(lines[hit], [(0, 0), (2, 2)], constant_values=np.inf)
    lit = lines[hit] > 0
    left = np.maximum.accumulate(np.where(lit, index, 1), axis=1)
    right = np.minimum.accumulate(np.where(lit, index, index[-1] + 1)[:, ::-1], axis=1)[:, ::-1]
    dead = dark[hit]
    for side, outwards in (left, -1), (right, 1):
        beside, beyond = (np.take_along_axis(padded, at, axis=1) for at in (side, side + outwards))
        # The edge of a dense part dims the pixel beside its shadow.
        dead &= (beside > _ENOUGH / photons) & ~((2 * beside < beyond) & (beyond < np.inf))
    if dead.any():
        # So does its shadow in the next view.
        dim = lines <= _ENOUGH / photons
        dim[hit] &= ~dead
        dim = np.pad(dim, [(1, 1), (0, 0)])
        along = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]], bool)
        dead &= ~binary_propagation(dead & (dim[hit] | dim[hit + 2]), along, dead)
        lines[hit] = np.where(dead, np.nan, lines[hit])


def line_integrals(transmitted: Array, photons: float) -> tuple[Array, Array]:
    """Those of a finite sinogram, and the expected transmission, which is each ray's weight."""
    if transmitted.min() > _ENOUGH / photons:
        integrals = np.log(transmitted)
        return np.negative(integrals, out=integrals), transmitted
    photons = min(photons, _MOST)
    mean = _local_mean(transmitted * np.float32(photons)) / np.float32(photons)
    # A zero in a strong beam says that the ray is dense, if not how dense. With less than the
    # weight of one photon, metal comes out hollow.
    least = np.float32(1 / photons if photons > _ENOUGH else 0)
    return 1 - transmitted / mean - np.log(mean), np.maximum(mean, least)


def _local_mean(counts: Array) -> Array:
    """The mean over the narrowest window that holds enough photons and crosses no edge."""
    from scipy.ndimage import uniform_filter

    means = {1: counts}
    for size in _WINDOWS:
        means[size] = uniform_filter(counts, size, mode="nearest")
        if means[size].min() * size**2 >= _ENOUGH:
            break
    mean = None
    for size in reversed(means):
        narrow = np.maximum(means[size], 0.5 / size**2)  # an empty window gets half a photon
        if mean is not None:
            # The wider mean decides, as a choice by the narrow one's own noise would bias it.
            differs = 2 * size * np.abs(np.sqrt(narrow) - np.sqrt(mean)) > SURE
            narrow = np.where(differs | (mean * size**2 >= _ENOUGH), narrow, mean)
        mean = narrow
    assert mean is not None
    return mean


def has_few_photons(transmitted: Array, photons: float) -> bool:
    """Whether the log would be biased in the darkest tenth of the darkest finite sinogram."""
    darkest = local_noise(min(transmitted, key=np.mean))[0]
    return bool(photons * np.percentile(darkest, 10) < _ENOUGH)


def starved_share(integrals: Array, photons: float) -> float:
    """The share of some `line_integrals` that dense parts have left without photons."""
    # In a weak beam zeros come by chance, and the local mean still tells their line integrals.
    if not photons > _ENOUGH:
        return 0.0
    # A zero reads as this or more if its neighbours too have under half a photon.
    return float(np.mean(integrals >= 1 + np.log(2 * min(photons, _MOST)) - 1e-3))
