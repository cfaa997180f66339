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
_TALL, _WIDE, _PAD = 16, 256, 16  # a tile, whose ring fits the second cache, and its rows' gap
_VALUES, _WEIGHTS = 2 * HALO + 1, 3  # slices in the ring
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
    (rows, columns), pitch = plane.shape, _pitch(wide)
    for y in range(-HALO, tall + HALO):
        line, to = plane[_mirrored(top + y, rows)], at + y * pitch
        for x in range(0, wide, v.width(ring)):
            v.store(ring, to + x, v.load_some(line, left + x, wide - x))
        for x in (-2, -1, wide, wide + 1):
            ring[np.uint64(to + x)] = line[np.uint64(_mirrored(left + x, columns))]


@inline
def _pitch(wide: int) -> int:
    return (wide + _PAD - 1) // _PAD * _PAD + _PAD


@inline
def _edge(step: v.Vector, gain: float, squared: bool) -> v.Vector:
    slope = step * gain
    spread = v.fma(slope, slope, 1.0)
    return 1.0 / (spread * spread if squared else spread)


@inline
def _weigh(
    terms: Differences, ring: Array, slots: tuple[int, int, int], pitch: int, tall: int, to: int
) -> None:
    """The four weights of a tile and one voxel around it, given the slices before and after."""
    (before, own, after), area = slots, _area()
    for at in range(-pitch - _PAD, (tall + 1) * pitch, v.width(ring)):
        centre, right = v.load(ring, own + at), v.load(ring, own + at + 1)
        down, ahead = v.load(ring, own + at + pitch), v.load(ring, after + at)
        steps = (
            right - v.load(ring, own + at - 1),
            down - v.load(ring, own + at - pitch),
            ahead - v.load(ring, before + at),
        )
        for axis in range(3):
            weight = _edge(steps[axis], terms.gains[axis], terms.squared)
            v.store(ring, to + axis * area + at, weight)
        x, y, z = (right - centre) * terms.unit, (down - centre) * terms.unit, ahead - centre
        z *= terms.unit
        square = v.fma(x, x, v.fma(y, y, v.fma(z * terms.first[2], z, terms.smooth)))
        v.store(ring, to + 3 * area + at, v.inverse_sqrt(v.maximum(square, terms.least)))


@inline
def _area() -> int:
    """The room for one tile in the ring."""
    return (_TALL + 2 * HALO + 1) * (_WIDE + _PAD)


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
    (slices, rows, columns), ring, area = u.shape, rings[worker[0]], _area()
    across = (columns + _WIDE - 1) // _WIDE
    width = (columns + across * _PAD - 1) // (across * _PAD) * _PAD
    scale, soft = step.alpha * terms.second[0], step.alpha * terms.slope
    deep, along = step.alpha * terms.second[2], soft * terms.first[2]
    for tile in split(worker, len(sums)):
        top, left = tile // across * _TALL, tile % across * width
        tall, wide = min(_TALL, rows - top), min(width, columns - left)
        pitch = _pitch(wide)
        origin = HALO * pitch + _PAD
        for k in range(-HALO, slices + HALO if wide > 0 else -HALO):
            plane = u[_mirrored(k, slices)]
            if k < 0 and len(below):
                plane = below[k + HALO]
            elif k >= slices and len(above):
                plane = above[k - slices]
            # The slots of the slices k - 4 to k, and of the weights of k - 3 to k - 1.
            e, d = origin + (k + 5) % 5 * area, origin + (k + 4) % 5 * area
            c, b = origin + (k + 3) % 5 * area, origin + (k + 2) % 5 * area
            a = origin + (k + 6) % 5 * area
            last, own, following = (
                origin + (_VALUES + 4 * ((k + 3) % _WEIGHTS)) * area,
                origin + (_VALUES + 4 * ((k + 4) % _WEIGHTS)) * area,
                origin + (_VALUES + 4 * ((k + 5) % _WEIGHTS)) * area,
            )
            _fetch(plane, top, left, tall, wide, ring, e)
            if k >= 0:
                _weigh(terms, ring, (c, d, e), pitch, tall, following)
            if k < HALO:
                continue
            moved = size = v.zeros(u)
            for y in range(tall):
                line = ((k - HALO) * rows + top + y) * columns + left
                for x in range(0, wide, v.width(u)):
                    at = y * pitch + x
                    i, w, p = c + at, own + at, own + 3 * area + at
                    sideways = _along(
                        ring, (i - 2, i - 1, i, i + 1, i + 2), (w - 1, w, w + 1), (p - 1, p)
                    )
                    w += area
                    places = i - 2 * pitch, i - pitch, i, i + pitch, i + 2 * pitch
                    down = _along(ring, places, (w - pitch, w, w + pitch), (p - pitch, p))
                    w = 2 * area + at
                    ahead = _along(
                        ring,
                        (a + at, b + at, i, d + at, e + at),
                        (last + w, own + w, following + w),
                        (last + w + area, p),
                    )
                    gradient = v.fma(sideways[0] + down[0], scale, ahead[0] * deep)
                    gradient += v.fma(sideways[2] + down[2], soft, ahead[2] * along)
                    stiff = v.fma(sideways[1] + down[1], scale, ahead[1] * deep) * 2.0
                    stiff += v.fma(sideways[3] + down[3], soft, ahead[3] * along)
                    tau = step.share / v.fma(stiff, 2 * _SHARE, step.rho)
                    change = v.load_some(dz, line + x, wide - x)
                    total = v.load_some(z, line + x, wide - x) + change
                    v.store_some(z, line + x, total, wide - x)
                    new = v.load(ring, i) - tau * (v.fma(change, step.reach, total) + gradient)
                    v.store_some(dz, line + x, v.maximum(new, step.bound), wide - x)
                    moved, size = v.fma(tau * change, change, moved), v.fma(change, change, size)
                    v.prefetch(dz, line + x + rows * columns)
                    v.prefetch(z, line + x + rows * columns)
                    v.prefetch(u, line + x + (HALO + 1) * rows * columns)
            sums[tile, 0] += v.total(moved)
            sums[tile, 1] += v.total(size)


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
) -> Array:
    """Add ``dz`` to ``z``, and then overwrite it with the next ``u``.

    ``halos`` are the slices below and above, or none at an end of the volume. Returns the sum of
    ``dz`` squared: times each voxel's step length, and plain.
    """
    terms = differences(penalty, u.shape[1:])
    if terms is None:
        return _relax_frozen(penalty, step, u, halos, z, dz)
    tiles = -(-u.shape[1] // _TALL) * -(-u.shape[2] // _WIDE)
    room = (_VALUES + 4 * _WEIGHTS) * _area.py_func()  # type: ignore[attr-defined]
    rings, sums = v.aligned_zeros((thread_count(), room), u.dtype), np.zeros((tiles, 2))
    _sweep(terms, step, u, *halos, z, dz, rings, sums)
    return sums.sum(axis=0)


def _relax_frozen(
    penalty: Penalty, step: Relaxation, u: Array, halos: tuple[Array, Array], z: Array, dz: Array
) -> Array:
    """The same for any penalty. Its diagonal, times a measured factor, stands for the row sums."""
    wide, own = np.concatenate([halos[0], u, halos[1]]), slice(len(halos[0]), None)
    frozen = freeze(penalty, wide)
    share = _SHARE * _spread(penalty, u[len(u) // 2 :][:HALO])
    tau = step.share / (step.rho + step.alpha * share * frozen.diagonal()[own][: len(u)])
    squares = np.square(dz)
    sums = np.array([np.sum(tau * squares, dtype=float), squares.sum(dtype=float)])
    z += dz
    gradient = frozen.apply(wide, step.alpha)[own][: len(u)]
    np.maximum(u - tau * (z + step.reach * dz + gradient), step.bound, out=dz)
    return sums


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
