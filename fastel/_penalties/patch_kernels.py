"""The patch penalty's weights and product, on flat (slices, rows, columns) arrays.

The penalty ties each pixel to the 24 around it, so its weights are one stack for each of twelve
lags. A pair that leaves its slice has a weight of zero.

Patches are 3 x 3, and are gathered in groups: a group is the nine patches in a window of 5 x 5
pixels, and one stands at every second row and column. The lanes of a vector hold neighbouring
groups. So that they lie side by side, the scratch rows hold even columns first and odd ones after.
"""

from __future__ import annotations

import itertools

import numpy as np

from fastel._checks import Array
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split

LAGS = np.array([lag for lag in itertools.product(range(3), range(-2, 3)) if lag > (0, 0)])
"""The steps in rows and columns from the first pixel of a pair to the second."""
_COUNT = len(LAGS)
_PIXELS = 9  # in a patch; also the patches in a group
_WINDOW = 5
_RING = 6  # rows of scratch, which a window's rows take in turn
_TENT = np.array([0.5, 1.0, 0.5])  # a patch's share in a group, along one axis
_ROUNDING = 1e-5  # of the variance, added so that single precision cannot make a pivot negative
# For each pair in a patch: its two pixels, and their lag.
_PAIRS = np.array(
    [
        (a, b, LAGS.tolist().index([b // 3 - a // 3, b % 3 - a % 3]))
        for a, b in itertools.combinations(range(_PIXELS), 2)
    ]
)
# For each pixel of a patch, its place in the window. Adding a patch's own gives any other's.
_PLACES = np.array([a // 3 * _WINDOW + a % 3 for a in range(_PIXELS)])


def _terms() -> Array:
    """For each pair of each patch: its place, lag, entry and patch, and whether it ends a run.

    The terms of a run add to one pair of the window.
    Columns come in order: a load that overlaps a recent store only in part would wait for it.
    """
    terms = sorted(
        (place % _WINDOW, place, lag, a * _PIXELS + b, patch)
        for a, b, lag in _PAIRS
        for patch, place in enumerate(_PLACES[a] + _PLACES)
    )
    ends = [this[:3] != after[:3] for this, after in itertools.pairwise([*terms, ()])]
    return np.column_stack([terms, ends])[:, 1:].astype(np.uint8)


_TERMS = _terms()


@inline
def _to_boundary(array: Array) -> int:
    """The number of values before the first whose vector lies in one cache line."""
    return -(np.int64(array.ctypes.data) // array.itemsize) % v.width(array)


@inline
def _entry(matrix: Array, row: int, column: int) -> int:
    """The index of an entry of a symmetric matrix of vectors, which is kept above its diagonal."""
    return (min(row, column) * _PIXELS + max(row, column)) * v.width(matrix)


@inline
def _variogram(window: Array, shares: Array, matrix: Array) -> None:
    """For each pair in a patch, its mean squared difference over the group."""
    lanes = v.width(window)
    for pair in range(len(_PAIRS)):
        a, b, total = _PAIRS[pair, 0], _PAIRS[pair, 1], v.zeros(window)
        for patch in range(_PIXELS):
            step = v.load(window, (_PLACES[a] + _PLACES[patch]) * lanes)
            step -= v.load(window, (_PLACES[b] + _PLACES[patch]) * lanes)
            total = v.fma(step * v.load(shares, patch * lanes), step, total)
        v.store(matrix, _entry(matrix, a, b), total * 0.25)


@inline
def _covariance(matrix: Array) -> None:
    """From the variogram, the covariance of the other pixels less the first, with white noise."""
    noise = v.zeros(matrix) + 1.0
    for a in range(1, _PIXELS):
        noise = v.fma(v.load(matrix, _entry(matrix, 0, a)), _ROUNDING, noise)
    for a in range(1, _PIXELS):
        own = v.load(matrix, _entry(matrix, 0, a)) + noise
        v.store(matrix, _entry(matrix, a, a), own)
        for b in range(a + 1, _PIXELS):
            both = own + v.load(matrix, _entry(matrix, 0, b))
            v.store(matrix, _entry(matrix, a, b), (both - v.load(matrix, _entry(matrix, a, b))) / 2)


@inline
def _pair_weights(matrix: Array) -> None:
    """From the covariance, the weights on squared differences that make up its inverse.

    Sweeping on every pivot leaves the inverse's negative, which off the diagonal is those weights.
    """
    for k in range(1, _PIXELS):
        pivot = 1.0 / v.load(matrix, _entry(matrix, k, k))
        for a in range(1, _PIXELS):  # the first row is free, and keeps the pivot's column
            v.store(matrix, _entry(matrix, 0, a), v.load(matrix, _entry(matrix, a, k)))
        for a in range(1, _PIXELS):
            factor = v.load(matrix, _entry(matrix, 0, a)) * pivot
            for b in range(a, _PIXELS):
                here = _entry(matrix, a, b)
                column = v.load(matrix, _entry(matrix, 0, b))
                v.store(matrix, here, v.load(matrix, here) - factor * column)
        for a in range(1, _PIXELS):
            v.store(matrix, _entry(matrix, a, k), v.load(matrix, _entry(matrix, 0, a)) * pivot)
        v.store(matrix, _entry(matrix, k, k), 0.0 - pivot)
    for a in range(1, _PIXELS):  # a constant costs nothing, so each row sums to zero
        total = v.zeros(matrix)
        for b in range(1, _PIXELS):
            total -= v.load(matrix, _entry(matrix, a, b))
        v.store(matrix, _entry(matrix, 0, a), total)


@inline
def _spread(matrix: Array, places: Array, at: int, shares: Array, sums: Array) -> None:
    """Add the group's weights to the pairs of each of its patches.

    They are scaled to the sum that they have on a flat image. Otherwise noise, which is large in
    every pattern, would be down-weighted like an edge.
    """
    lanes, plane = v.width(sums), len(sums) // _COUNT
    total = v.zeros(sums)
    for pair in range(len(_PAIRS)):
        total += v.load(matrix, _entry(matrix, _PAIRS[pair, 0], _PAIRS[pair, 1]))
    factor, total = (_PIXELS - 1) / _PIXELS / total, v.zeros(sums)
    for term in range(len(_TERMS)):
        entry, patch = np.int64(_TERMS[term, 2]), np.int64(_TERMS[term, 3])
        total = v.fma(v.load(matrix, entry * lanes), v.load(shares, patch * lanes), total)
        if _TERMS[term, 4]:
            to = np.int64(_TERMS[term, 1]) * plane + places[_TERMS[term, 0]] + at
            v.store(sums, to, v.fma(total, factor, v.load(sums, to)))
            total = v.zeros(sums)


@inline
def _shares(top: int, at: int, rows: int, columns: int, shares: Array) -> None:
    """Each patch's share in the groups from ``at`` on. One that leaves the slice has none."""
    for patch in range(_PIXELS):
        row, left = top + patch // 3, (v.iota(shares) + at) * 2.0 + (patch % 3 - 1)
        share = _TENT[patch // 3] * _TENT[patch % 3] * (0 <= row < rows - 2)
        inside = v.minimum(left, (columns - 3) - left)
        v.store(shares, patch * v.width(shares), v.by_sign(inside, 0.0, share))


@inline
def _take_row(row: Array, unit: float, scratch: Array) -> None:
    """Copy a row to scratch, where its first column counts as column one."""
    half = len(scratch) // 2
    for j in range(len(row) // 2):
        scratch[np.uint64(half + j)] = unit * row[np.uint64(2 * j)]
        scratch[np.uint64(j + 1)] = unit * row[np.uint64(2 * j + 1)]
    scratch[half + (len(row) - 1) // 2] = unit * row[(len(row) - 1) // 2 * 2]


@inline
def _give_row(scratch: Array, row: Array) -> None:
    """The reverse of `_take_row`, which leaves the scratch zero."""
    lanes, halves = v.width(row), v.iota(row) * 0.5
    even = v.fraction(halves) - 0.25
    for c in range(0, len(row), lanes):
        first = v.permute(v.load(scratch, (len(scratch) + c) // 2), 0, halves)
        second = v.permute(v.load(scratch, c // 2 + 1), 0, halves)
        v.store_some(row, c, v.by_sign(even, first, second), len(row) - c)
    for c in range(0, len(scratch), lanes):
        v.store(scratch, c, v.zeros(row))


@inline
def _flatten(a: Array, b: Array, unit: float, gain: float, flat: float, out: Array) -> None:
    """Add the lagged weights of the absolute differences between two rows."""
    for c in range(0, len(out), v.width(out)):
        left = len(out) - c
        step = (v.load_some(a, c, left) - v.load_some(b, c, left)) * unit
        v.store_some(out, c, v.load_some(out, c, left) + gain / v.sqrt(step * step + flat), left)


@parallel
def weights(
    worker: Worker,
    u: Array,
    shape: tuple[int, int, int],
    units: Array,
    gains: Array,
    flat: float,
    out: Array,
) -> None:
    """The weights at ``u * units``, plus ``gains[lag] / sqrt(flat + difference^2)``."""
    slices, rows, columns = shape
    lanes, groups, lines = v.width(u), columns // 2 + 1, rows // 2 + 1
    half = ((groups + 2 * lanes - 1) // lanes | 1) * lanes  # odd, to use all sets of the cache
    plane = _RING * 2 * half
    pixels, places = np.zeros(plane, u.dtype), np.empty(_WINDOW**2, np.int64)
    space = np.zeros(_COUNT * plane + (1 + _PIXELS**2 + _WINDOW**2 + _PIXELS) * lanes, u.dtype)
    sums = space[_to_boundary(space) :][: _COUNT * plane]
    matrix = space[_to_boundary(space) + len(sums) :]
    window = matrix[_PIXELS**2 * lanes :]
    shares = window[_WINDOW**2 * lanes :]
    own = split(worker, slices * lines)
    # The two lines of groups before a worker's own reach into its rows.
    for line in range(max(own.start - 2, 0), own.stop):
        top, first_row, unit = 2 * (line % lines) - 1, line // lines * rows, units[line // lines]
        for row in range(max(top, 0), min(top + _WINDOW, rows)):
            at, to = (first_row + row) * columns, (2 * line + row - top) % _RING * 2 * half
            _take_row(u[at : at + columns], unit, pixels[to : to + 2 * half])
        for index in range(_WINDOW**2):
            row, column = divmod(index, _WINDOW)
            places[index] = ((2 * line + row) % _RING * 2 + column % 2) * half + column // 2

        for at in range(0, groups, lanes):
            _shares(top, at, rows, columns, shares)
            for index in range(_WINDOW**2):
                v.store(window, index * lanes, v.load(pixels, at + places[index]))
            _variogram(window, shares, matrix)
            _covariance(matrix)
            _pair_weights(matrix)
            _spread(matrix, places, at, shares, sums)

        for index in range(2 * _COUNT):  # no later group reaches the top two rows
            row, lag = top + index // _COUNT, index % _COUNT
            start = lag * plane + (2 * line + row - top) % _RING * 2 * half
            done, at = sums[start : start + 2 * half], (first_row + row) * columns
            if line >= own.start and 0 <= row < rows:
                down, across = LAGS[lag, 0], LAGS[lag, 1]
                _give_row(done, out[lag, at : at + columns])
                if gains[lag] and row + down < rows:
                    low, high = at + max(-across, 0), at + columns - max(across, 0)
                    a, b = u[low:], u[low + down * columns + across :]
                    _flatten(a, b, unit, gains[lag], flat, out[lag, low:high])
            else:
                done[:] = 0


@parallel
def apply(
    worker: Worker, u: Array, w: Array, columns: int, own: float, alpha: float, out: Array
) -> None:
    """``out = own * u + alpha * R u``."""
    size, lanes, reach, cast = len(u), v.width(u), 2 * columns + 2, u.dtype.type
    for block in split(worker, (size + lanes - 1) // lanes):
        at = block * lanes
        if reach <= at <= size - reach - lanes:
            centre, ahead, behind = v.load(u, at), v.zeros(u), v.zeros(u)
            for lag in range(_COUNT):
                step, here = LAGS[lag, 0] * columns + LAGS[lag, 1], lag * size + at
                ahead = v.fma(v.load(w, here), centre - v.load(u, at + step), ahead)
                behind = v.fma(v.load(w, here - step), centre - v.load(u, at - step), behind)
            v.store(out, at, centre * own + (ahead + behind) * alpha)
            continue
        for i in range(at, min(at + lanes, size)):
            forward, backward = cast(0), cast(0)
            for lag in range(_COUNT):
                step = LAGS[lag, 0] * columns + LAGS[lag, 1]
                if 0 <= i + step < size:
                    forward += w[lag, i] * (u[i] - u[i + step])
                if 0 <= i - step < size:
                    backward += w[lag, i - step] * (u[i] - u[i - step])
            out[i] = u[i] * cast(own) + (forward + backward) * cast(alpha)
