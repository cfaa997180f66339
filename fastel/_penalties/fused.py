"""One Jacobi step on a slab of a volume: the weights, the stencil and the update in one sweep.

The step is ``u - (z + reach dz + alpha R(u) u) / (rho + alpha r)``, where ``r`` is a share of the
row sums of ``|R|``. By Gershgorin's theorem any share over a half is stable.

A tile of each slice is copied into a ring of five, with its borders mirrored, which gives the
Neumann ends. The weights of three slices lie beside them, so they never leave the cache.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._penalties import Penalty
from fastel._penalties.base import Differences, completed, differences, freeze
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split
from fastel._runtime.threads import thread_count

HALO = 2
"""The slices on each side of a slab that a fused step depends on."""
_WIDE_HALO = 8  # for any other: as far as the patches of a group, and the pairs in them, reach
_SHARE = 0.55  # of the row sums: a tenth over the limit, so that the finest ripple dies out
_TALL, _WIDE, _PAD = 16, 256, 16  # a tile, whose ring fits the second cache, and its margin
_VALUES, _WEIGHTS = 2 * HALO + 1, 3  # slices in the ring
_PITCH = _WIDE + 2 * _PAD
_AREA, _ORIGIN = (_TALL + 2 * HALO + 1) * _PITCH, HALO * _PITCH + _PAD
_SPARE = (_VALUES + 4 * _WEIGHTS) * _AREA  # two rows of scratch follow the ring
_POWER_STEPS = 8


class Relaxation(NamedTuple):
    """The numbers of a step."""

    alpha: float
    rho: float
    reach: float
    bound: float
    """The least value of a voxel."""
    share: float = 1.0
    """Of the step that is taken."""


@inline
def _mirrored(index: int, count: int) -> int:
    return max(min(max(index, -1 - index), 2 * count - 1 - index, count - 1), 0)


@inline
def _fetch(plane: Array, top: int, left: int, tall: int, wide: int, ring: Array, at: int) -> None:
    """Copy a tile with its border to the place ``at`` of its first voxel."""
    rows, columns = plane.shape
    for y in range(-HALO, tall + HALO):
        line, to = plane[_mirrored(top + y, rows)], at + y * _PITCH
        for x in range(0, wide, v.width(ring)):
            v.store(ring, to + x, v.load_some(line, left + x, wide - x))
        for x in (-2, -1, wide, wide + 1):
            ring[np.uint64(to + x)] = line[np.uint64(_mirrored(left + x, columns))]


@inline
def _edge(step: v.Vector, gain: float, squared: bool) -> v.Vector:
    slope = step * gain
    spread = v.fma(slope, slope, 1.0)
    return 1.0 / (spread * spread if squared else spread)


@inline
def _weigh(terms: Differences, ring: Array, before: int, own: int, after: int, to: int) -> None:
    """The four weights of a vector of voxels, given its places in three slices."""
    centre, ahead = v.load(ring, own), v.load(ring, after)
    right, down = v.load(ring, own + 1), v.load(ring, own + _PITCH)
    steps = right - v.load(ring, own - 1), down - v.load(ring, own - _PITCH)
    x, y, z = (right - centre) * terms.unit, (down - centre) * terms.unit, ahead - centre
    square = v.fma(x, x, v.fma(y, y, terms.smooth))
    square = v.fma(z * terms.unit * (terms.first[2] * terms.unit), z, square)
    v.store(
        ring, to + 2 * _AREA, _edge(ahead - v.load(ring, before), terms.gains[2], terms.squared)
    )
    v.store(ring, to, _edge(steps[0], terms.gains[0], terms.squared))
    v.store(ring, to + _AREA, _edge(steps[1], terms.gains[1], terms.squared))
    v.store(ring, to + 3 * _AREA, v.inverse_sqrt(v.maximum(square, terms.least)))


@inline
def _along(
    ring: Array, at: tuple[int, ...], second: tuple[int, int, int], first: tuple[int, int]
) -> tuple[v.Vector, v.Vector, v.Vector, v.Vector]:
    """Along one axis: ``L* W L u`` and a quarter of its row sum, ``D* P D u`` and half of its."""
    before, centre, after = v.load(ring, at[1]), v.load(ring, at[2]), v.load(ring, at[3])
    fall, rise = centre - before, after - centre
    low, high = fall - (before - v.load(ring, at[0])), (v.load(ring, at[4]) - after) - rise
    a, b, c = v.load(ring, second[0]), v.load(ring, second[1]) * 2.0, v.load(ring, second[2])
    p, q = v.load(ring, first[0]), v.load(ring, first[1])
    return v.fma(a, low, v.fma(c, high, b * (fall - rise))), a + b + c, p * fall - q * rise, p + q


@inline
def _stencil(
    terms: Differences,
    alpha: float,
    ring: Array,
    values: tuple[int, int, int, int, int],
    weights: tuple[int, int, int],
    at: int,
) -> tuple[v.Vector, v.Vector]:
    """``alpha R u`` and half its row sums, given where the slices and their weights start."""
    i, w, p = values[2] + at, weights[1] + at, weights[1] + 3 * _AREA + at
    x = _along(ring, (i - 2, i - 1, i, i + 1, i + 2), (w - 1, w, w + 1), (p - 1, p))
    w += _AREA
    places = i - 2 * _PITCH, i - _PITCH, i, i + _PITCH, i + 2 * _PITCH
    y = _along(ring, places, (w - _PITCH, w, w + _PITCH), (p - _PITCH, p))
    second, first = alpha * terms.second[0], alpha * terms.slope
    gradient = v.fma(x[0] + y[0], second, (x[2] + y[2]) * first)
    sums = v.fma(x[1] + y[1], 2 * second, (x[3] + y[3]) * first)
    w = 2 * _AREA + at
    places = values[0] + at, values[1] + at, i, values[3] + at, values[4] + at
    across = weights[0] + w, weights[1] + w, weights[2] + w
    z = _along(ring, places, across, (across[0] + _AREA, p))
    second, first = alpha * terms.second[2], first * terms.first[2]
    gradient = v.fma(z[0], second, v.fma(z[2], first, gradient))
    return gradient, v.fma(z[1], 2 * second, v.fma(z[3], first, sums))


@inline
def _slot(index: int) -> int:
    """Where a slice's tile starts in the ring."""
    return _ORIGIN + (index + 2 * _VALUES) % _VALUES * _AREA


@inline
def _weights_slot(index: int) -> int:
    return _ORIGIN + (_VALUES + 4 * ((index + _WEIGHTS) % _WEIGHTS)) * _AREA


@parallel
def _sweep(
    worker: Worker,
    terms: Differences,
    step: Relaxation,
    u: Array,
    below: Array,
    above: Array,
    z: Array,
    dz: Array,
    rings: Array,
    sums: Array,
) -> None:
    (slices, rows, columns), ring, lanes = u.shape, rings[worker[0]], v.width(u)
    across = (columns + _WIDE - 1) // _WIDE
    width = (columns + across * _PAD - 1) // (across * _PAD) * _PAD
    for tile in split(worker, len(sums)):
        top, left = tile // across * _TALL, tile % across * width
        tall, wide = min(_TALL, rows - top), min(width, columns - left)
        for k in range(-HALO, slices + HALO if wide > 0 else -HALO):
            plane = u[_mirrored(k, slices)]
            if k < 0 and len(below):
                plane = below[k + HALO]
            elif k >= slices and len(above):
                plane = above[k - slices]
            values = _slot(k - 4), _slot(k - 3), _slot(k - 2), _slot(k - 1), _slot(k)
            weights = _weights_slot(k - 3), _weights_slot(k - 2), _weights_slot(k - 1)
            _fetch(plane, top, left, tall, wide, ring, values[4])
            for y in range(-1, tall + 1 if k >= 0 else -1):
                for at in range(y * _PITCH - lanes, y * _PITCH + wide + 1, lanes):
                    before, own, after = values[2] + at, values[3] + at, values[4] + at
                    _weigh(terms, ring, before, own, after, weights[2] + at)
                    v.prefetch(u, ((k + 1) * rows + top + y) * columns + left + at - y * _PITCH)
            moved = v.zeros(u)
            for y in range(tall if k >= HALO else 0):
                # Two loops, as one would not keep its values in the registers.
                line, row = ((k - HALO) * rows + top + y) * columns + left, y * _PITCH
                for x in range(0, wide, lanes):
                    gradient, stiffness = _stencil(
                        terms, step.alpha, ring, values, weights, row + x
                    )
                    v.store(ring, _SPARE + x, gradient)
                    tau = step.share / v.fma(stiffness, 2 * _SHARE, step.rho)
                    v.store(ring, _SPARE + _PITCH + x, tau)
                    v.prefetch(dz, line + x + rows * columns)
                    v.prefetch(z, line + x + rows * columns)
                for x in range(0, wide, lanes):
                    change = v.load_some(dz, line + x, wide - x)
                    total = v.load_some(z, line + x, wide - x) + change
                    v.store_some(z, line + x, total, wide - x)
                    total = v.fma(change, step.reach, total) + v.load(ring, _SPARE + x)
                    tau = v.load(ring, _SPARE + _PITCH + x)
                    new = v.load(ring, values[2] + row + x) - tau * total
                    v.store_some(dz, line + x, v.maximum(new, step.bound), wide - x)
                    moved = v.fma(tau * change, change, moved)
            sums[tile] += v.total(moved)


def is_fused(penalty: Penalty) -> bool:
    """Whether one kernel does a penalty's whole step, once its scale is set."""
    return differences(completed(penalty, scale=1.0), (1, 1)) is not None


def halo_of(penalty: Penalty) -> int:
    """The slices that `relax` needs on each side."""
    return HALO if is_fused(penalty) else _WIDE_HALO


def relax(
    penalty: Penalty,
    step: Relaxation,
    u: Array,
    halos: tuple[Array, Array],
    z: Array,
    dz: Array,
) -> float:
    """Add ``dz`` to ``z``, and then overwrite it with the next ``u``.

    ``halos`` are the slices below and above, or none at an end of the volume. Returns the sum of
    ``dz`` squared times each voxel's step length.
    """
    terms = differences(penalty, u.shape[1:])
    if terms is None:
        return _relax_frozen(penalty, step, u, halos, z, dz)
    tiles = -(-u.shape[1] // _TALL) * -(-u.shape[2] // _WIDE)
    rings = v.aligned_zeros((thread_count(), _SPARE + 2 * _PITCH), u.dtype)
    sums = np.zeros(tiles)
    _sweep(terms, step, u, *halos, z, dz, rings, sums)
    return float(sums.sum())


def _relax_frozen(
    penalty: Penalty, step: Relaxation, u: Array, halos: tuple[Array, Array], z: Array, dz: Array
) -> float:
    """The same for any penalty. Its diagonal, times a measured factor, stands for the row sums."""
    wide, own = np.concatenate([halos[0], u, halos[1]]), slice(len(halos[0]), None)
    frozen = freeze(penalty, wide)
    share = _SHARE * _spread(penalty, u[len(u) // 2 :][:HALO])
    tau = step.share / (step.rho + step.alpha * share * frozen.diagonal()[own][: len(u)])
    norm = float(np.sum(tau * dz * dz, dtype=float))
    z += dz
    gradient = frozen.apply(wide, step.alpha)[own][: len(u)]
    np.maximum(u - tau * (z + step.reach * dz + gradient), step.bound, out=dz)
    return norm


def _spread(penalty: Penalty, images: Array) -> float:
    """The largest eigenvalue of ``R`` over its diagonal, by power iteration."""
    frozen = freeze(penalty, images)
    diagonal = np.maximum(frozen.diagonal(), np.finfo(images.dtype).tiny)
    x, gain = np.random.default_rng(0).standard_normal(images.shape).astype(images.dtype), 1.0
    for _ in range(_POWER_STEPS):
        y = frozen.apply(x) / diagonal
        gain = float(np.sqrt(np.sum(diagonal * y * y) / np.sum(diagonal * x * x))) or 1.0
        x = y / gain
    return gain
