"""Arrays stood on end, so that z is contiguous, and the sums of samples along their columns.

Where the detector's columns run along z, the places at which one column samples another are evenly
spaced. A vector of them then lies within two registers, and a permute replaces the gather. Where
voxels and pixels are of about one size, the places are nearly adjacent, and a few shifted loads
replace the permute too.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

from fastel._checks import Array
from fastel._runtime import pool
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split
from fastel._runtime.threads import thread_count

TERMS = 16
"""How many columns a table lists: few enough to stay in the first cache between uses."""
WINDOW = 3
"""The registers that are loaded for two vectors of places."""

STRETCH = 48
"""The vectors along a column whose shifts a table holds."""
SHIFTED_LANES = 8
"""Longer vectors drift too far for shifted loads, and their CPUs permute a pair in one step."""

_SLACK = 0.01  # keeps rounding from taking a place below its window
_RUN = 256  # columns that are stood up together, each of which keeps a cache line busy
_QUAD = 4


def padding(dtype: DTypeLike) -> int:
    """The values before a column's first, and after its last, that a window may cover."""
    return WINDOW * v.lanes(dtype)


@inline
def pad(like: Array) -> int:
    """`padding`, for kernels."""
    return WINDOW * v.width(like)


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An array from the pool that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = pool.empty((size + 64,), np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


@inline
def fill(values: Array, value: float) -> None:
    for index in range(len(values)):
        values[index] = value


@parallel
def clear(worker: Worker, columns: Array) -> None:
    for a in split(worker, len(columns)):
        fill(columns[a].reshape(-1), 0.0)


Walk = tuple[Array, int, int]
"""A flat array, the index of a matrix's first value in it, and the step from row to row."""


@inline
def _offsets(offsets: Array, down: int) -> None:
    """Where a vector's number of rows start, from the first of them in memory."""
    for row in range(len(offsets)):
        offsets[row] = row * down - min((len(offsets) - 1) * down, 0)


@inline
def _transpose(source: Walk, target: Walk, rows: int, columns: int, offsets: Array) -> None:
    """Copy the rows of one matrix, which has these `_offsets`, to the columns of another."""
    (values, at, down), (out, to, across), lanes = source, target, v.width(source[0])
    tall, wide = rows - rows % lanes, columns - columns % _QUAD
    for row in range(0, tall, lanes):
        lowest = at + row * down - offsets[0]
        for column in range(0, wide, _QUAD):
            quads = v.gather_quads(values[np.uint64(lowest + column) :], offsets, 0)
            for k in range(_QUAD):
                v.store(out, to + (column + k) * across + row, quads[k])
    for row in range(tall if wide == columns else 0, rows):
        for column in range(wide if row < tall else 0, columns):
            out[np.uint64(to + column * across + row)] = values[np.uint64(at + row * down + column)]


@inline
def _prefetch(values: Array, at: int, down: int, rows: int, columns: int) -> None:
    for row in range(rows):
        for column in range(0, columns, v.BLOCK_REGISTERS * v.width(values)):
            v.prefetch_block(values, at + row * down + column)


@parallel
def stand(
    worker: Worker, planes: Array, sense: int, columns: Array, border: int, start: int
) -> None:
    """``columns[border + a, border + b, start + k] = planes[::sense][k, a, b]``, amid zeros."""
    (count, height, width), (_, wide, length) = planes.shape, columns.shape
    source, target, lanes = planes.reshape(-1), columns.reshape(-1), v.width(planes)
    offsets, down = np.empty(lanes, np.int32), sense * height * width
    _offsets(offsets, down)
    for row in split(worker, len(columns)):
        a = row - border
        for b in range(-border, wide - border):
            column = columns[row, border + b]
            if 0 <= a < height and 0 <= b < width:
                fill(column[:start], 0.0)
                fill(column[start + count :], 0.0)
            else:
                fill(column, 0.0)
        for run in range(0, width if 0 <= a < height else 0, _RUN):
            some = min(_RUN, width - run)
            for k in range(0, count, lanes):
                at = (k if sense > 0 else k + 1 - count) * down + a * width + run
                to = (row * wide + border + run) * length + start + k
                rows = min(lanes, count - k)
                _prefetch(source, at + lanes * down, down, lanes, some)
                _transpose((source, at, down), (target, to, length), rows, some, offsets)


@parallel
def lay(worker: Worker, planes: Array, sense: int, columns: Array, border: int, start: int) -> None:
    """The reverse of `stand`."""
    (count, height, width), (_, wide, length) = planes.shape, columns.shape
    source, target, lanes = columns.reshape(-1), planes.reshape(-1), v.width(planes)
    offsets, down = np.empty(lanes, np.int32), sense * height * width
    _offsets(offsets, length)
    for a in split(worker, height):
        for run in range(0, width, _RUN):
            some = min(_RUN, width - run)
            for k in range(0, count, _QUAD):
                at = ((border + a) * wide + border + run) * length + start + k
                to = (k if sense > 0 else k + 1 - count) * down + a * width + run
                _prefetch(target, to + _QUAD * down, down, _QUAD, some)
                rows = min(_QUAD, count - k)
                _transpose((source, at, length), (target, to, down), some, rows, offsets)


Line = tuple[float, float]
"""A value at index 0, and its change from one index to the next."""
Table = np.record
"""A list of terms: pairs of adjacent columns, and the places ``start + step * i`` along them."""


def tables(dtype: DTypeLike) -> Array:
    """A `Table` for each worker."""
    fields = {
        "near": np.intp,  # the flat indices of the two
        "far": np.intp,
        "weight": dtype,  # of the near one
        "ratio": dtype,  # of the far one's weight to that
        "start": np.float64,
        "step": np.float64,
        "stride": dtype,  # the step again, in the vectors' precision
        "drift": dtype,  # the step less one
    }
    # The whole part and the rest of the places: for this vector, and for the next.
    twice = [("window", np.int32, 2 * TERMS), ("phase", dtype, 2 * TERMS)]
    # For shifted loads: the same at the middle of a stretch, and for each vector along it.
    middle = [("whole", dtype, TERMS), ("rest", dtype, TERMS)]
    along = [("shift", np.int32, STRETCH * TERMS), ("miss", dtype, STRETCH * TERMS)]
    once = [(name, kind, TERMS) for name, kind in fields.items()]
    return v.aligned_zeros((thread_count(),), np.dtype(once + twice + middle + along, align=True))


@inline
def set_terms(
    table: Table,
    term: int,
    pairs: tuple[v.Vector, v.Vector],
    share: v.Vector,
    weight: v.Vector,
    line: tuple[v.Vector, v.Vector],
) -> None:
    """List a vector of terms: the columns' numbers, the far one's share, and the places.

    `locate` completes the list.
    """
    v.store(table.window, term, pairs[0])  # free until the sums start
    v.store(table.window, TERMS + term, pairs[1])
    v.store(table.weight, term, weight * (1.0 - share))
    v.store(table.ratio, term, share / (1.0 - share))
    v.store(table.start, term, line[0])
    v.store(table.step, term, line[1])
    v.store(table.stride, term, line[1])
    v.store(table.drift, term, line[1] - 1.0)


@inline
def locate(table: Table, length: int) -> None:
    """Turn the numbers of the terms' columns into flat indices."""
    for term in range(TERMS):
        table.near[term] = table.window[term] * length + pad(table.phase)
        table.far[term] = table.window[TERMS + term] * length + pad(table.phase)


@inline
def drift(like: Array, steps: Line) -> float:
    """How far a vector's last place strays from its first one's, beyond a value for each lane."""
    lanes = v.width(like)
    return (lanes - 1) * max(1 - steps[0], steps[1] - 1) if lanes <= SHIFTED_LANES else np.inf


@inline
def place_shifts(table: Table, taps: int, first: int, vectors: int, high: int) -> None:
    """For some vectors from index ``first`` on: where the first of ``taps`` loads starts, and by
    how much the vector's middle misses the middle load's, which is at most a half.
    """
    lanes, before = v.width(table.miss), vectors // 2
    middle = first + before * lanes + (lanes - 1) / 2
    for term in range(0, TERMS, v.width(table.start)):
        place = v.fma(v.load(table.step, term), middle, v.load(table.start, term))
        place -= (lanes + taps - 3) / 2
        v.store(table.whole, term, v.floor(place))
        v.store(table.rest, term, place - v.floor(place))
    for term in range(0, TERMS, lanes):
        whole, rest = v.load(table.whole, term), v.load(table.rest, term)
        slope, index = v.load(table.drift, term), v.zeros(table.miss) - before * lanes
        for at in range(term, vectors * TERMS, TERMS):
            place = v.fma(slope, index, rest)
            shift = whole + index + v.floor(place)
            v.store(table.shift, at, v.minimum(v.maximum(shift, -pad(table.miss)), high))
            v.store(table.miss, at, place - v.floor(place) - 0.5)
            index += lanes


@inline
def coming(table: Table, term: int, terms: int) -> tuple[int, int]:
    """The next term's columns, to prefetch: they are too short for the CPU to do so by itself."""
    following = np.uint64(np.int64(term) + 1 if np.int64(term) + 1 < terms else 0)
    return table.near[following], table.far[following]


@inline
def strays(table: Table, term: int) -> v.Vector:
    """What each lane adds to the miss of its vector's middle."""
    return (v.iota(table.miss) - (v.width(table.miss) - 1) / 2) * table.drift[term]


@inline
def place_windows(table: Table, half: int, index: int, low: int, high: int) -> None:
    """Split each term's place at ``index`` into a window's start, within bounds, and a phase.

    The window starts early enough for the second vector's places to miss its first register.
    """
    lanes = v.width(table.phase)
    for term in range(0, TERMS, v.width(table.start)):
        step = v.load(table.step, term)
        early = v.maximum(v.fma(step, -lanes, lanes + _SLACK), 0.0)
        start = v.fma(step, index, v.load(table.start, term)) - early
        start = v.minimum(v.maximum(start, low), high)
        v.store(table.window, half + term, v.floor(start))
        v.store(table.phase, half + term, start - v.floor(start) + early)


@inline
def places(like: Array, step: float, phase: float) -> tuple[v.Vector, v.Vector]:
    """Two vectors of places: from a window's first register, and from its second."""
    lanes = v.width(like)
    return v.fma(v.iota(like), step, phase), v.fma(v.iota(like) + lanes, step, phase) - lanes


@inline
def within_pair(like: Array, step: float) -> int:
    """How many of a vector's places two registers hold, with the value after each."""
    lanes = v.width(like)
    return lanes if step <= 2 else int((2 * lanes - 2) / step) + 1


@inline
def _blend(source: Array, near: int, far: int, ratio: float, place: v.Vector) -> v.Vector:
    window = v.fma(v.load_pair(source, far), ratio, v.load_pair(source, near))
    below = v.permute(window, 0, place)
    return v.fma(v.fraction(place), v.permute(window, 1, place) - below, below)


@inline
def add_some(out: Array, at: int, values: v.Vector, count: int) -> None:
    if count > 0:
        v.store_some(out, at, v.load_some(out, at, count) + values, count)


@inline
def _mixed(source: Array, near: int, far: int, ratio: float) -> v.Vector:
    return v.fma(v.load(source, far), ratio, v.load(source, near))


@inline
def _shifted(source: Array, near: int, far: int, ratio: float, x: v.Vector, taps: int) -> v.Vector:
    """Interpolate among three or four loads, at ``x`` from their middle."""
    first, third = _mixed(source, near, far, ratio), _mixed(source, near + 2, far + 2, ratio)
    odd = v.between(first, third)
    if taps == 3:
        return v.fma(v.absolute(x), v.by_sign(x, first, third) - odd, odd)
    place = x + 0.5
    even, share = v.by_sign(place, first, third), 1.0 - v.absolute(place)
    odd = v.by_sign(share, _mixed(source, near + 3, far + 3, ratio), odd)
    return v.fma(v.absolute(share), odd - even, even)


@inline
def _add_shifted(
    source: Array,
    length: int,
    table: Table,
    terms: int,
    taps: int,
    out: Array,
    at: int,
    indices: range,
) -> None:
    lanes = v.width(source)
    for first in range(indices.start, indices.stop, STRETCH * lanes):
        vectors = min(STRETCH, (indices.stop - first + lanes - 1) // lanes)
        place_shifts(table, taps, first, vectors, length)
        for term in range(np.uint64(terms)):
            near, far, stray = table.near[term], table.far[term], strays(table, term)
            ratio, weight, to = table.ratio[term], table.weight[term], at + first
            one, other = coming(table, term, terms)
            for vector in range(np.uint64(vectors)):
                entry = vector * np.uint64(TERMS) + term
                shift, x = table.shift[entry], stray + table.miss[entry]
                v.prefetch(source, one + shift)
                v.prefetch(source, other + shift)
                value = _shifted(source, near + shift, far + shift, ratio, x, taps)
                v.store(out, to, v.fma(value, weight, v.load(out, to)))
                to += lanes


@inline
def add_samples(
    source: Array,
    length: int,
    table: Table,
    terms: int,
    steps: Line,
    out: Array,
    at: int,
    indices: range,
) -> None:
    """Add the terms to ``out`` from ``at`` on, interpolating in columns of ``length``.

    ``steps`` are the terms' least and greatest. The rest of the last vector may be added to, if
    ``out`` has columns of whole vectors.
    """
    lanes, half, low, widest = v.width(source), 0, -pad(source), steps[1]
    if drift(source, steps) <= 2 - _SLACK and out.shape[2] % lanes == 0:
        if drift(source, steps) <= 1 - _SLACK:
            _add_shifted(source, length, table, terms, 3, out, at, indices)
        else:
            _add_shifted(source, length, table, terms, 4, out, at, indices)
        return
    run = within_pair(source, widest)
    if widest <= 2:
        run = min(2 * lanes, int((WINDOW * lanes - 2 - _SLACK) / max(widest, 1)) + 1)
    place_windows(table, half, indices.start, low, length)
    for index in range(indices.start, indices.stop, run):
        windows, phases, half = table.window[half:], table.phase[half:], TERMS - half
        place_windows(table, half, index + run, low, length)
        lower = upper = v.zeros(source)
        for term in range(np.uint64(terms)):
            near, far = table.near[term] + windows[term], table.far[term] + windows[term]
            first, second = places(source, table.stride[term], phases[term])
            ratio, weight = table.ratio[term], table.weight[term]
            lower = v.fma(_blend(source, near, far, ratio, first), weight, lower)
            upper = v.fma(_blend(source, near + lanes, far + lanes, ratio, second), weight, upper)
        count = min(run, indices.stop - index)
        add_some(out, at + index, lower, count)
        add_some(out, at + index + lanes, upper, count - lanes)
