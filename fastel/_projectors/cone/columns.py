"""Arrays stood on end, so that z is contiguous, and the sums of samples along their columns.

Where the detector's columns run along z, the places at which one column samples another are evenly
spaced. A vector of them then lies within two registers, and a permute replaces the gather.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from fastel._checks import Array
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split
from fastel._runtime.threads import thread_count

TERMS = 16
"""How many columns a table lists: few enough to stay in the first cache between uses."""
WINDOW = 3
"""The registers that are loaded for two vectors of places."""

_SLACK = 0.01  # keeps rounding from taking a place below its window
_RUN = 128  # columns that are stood up together, each of which keeps a cache line busy


def padding(dtype: DTypeLike) -> int:
    """The values before a column's first, and after its last, that a window may cover."""
    return WINDOW * v.lanes(dtype)


@inline
def pad(like: Array) -> int:
    """`padding`, for kernels."""
    return WINDOW * v.width(like)


@parallel
def stand(worker: Worker, planes: Array, columns: Array, border: int, start: int) -> None:
    """``columns[border + a, border + b, start + k] = planes[k, a, b]``."""
    count = planes.shape[2]
    for a in split(worker, planes.shape[1]):
        for run in range(0, count, _RUN):
            length = np.uint64(min(_RUN, count - run))
            for k in range(len(planes)):
                source, target = planes[k, a, run:], columns[border + a, border + run :, start + k]
                for b in range(length):
                    target[b] = source[b]


@parallel
def lay(worker: Worker, planes: Array, columns: Array, border: int, start: int) -> None:
    """The reverse of `stand`."""
    count = planes.shape[2]
    for a in split(worker, planes.shape[1]):
        for run in range(0, count, _RUN):
            length = np.uint64(min(_RUN, count - run))
            for k in range(len(planes)):
                target, source = planes[k, a, run:], columns[border + a, border + run :, start + k]
                for b in range(length):
                    target[b] = source[b]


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
        "reach": dtype,  # for a transpose: the step less one
    }
    # The whole part and the rest of the places: for this vector, and for the next.
    twice = [("window", np.int32, 2 * TERMS), ("phase", dtype, 2 * TERMS)]
    record = np.dtype([(name, kind, TERMS) for name, kind in fields.items()] + twice, align=True)
    return v.aligned_zeros((thread_count(),), record)


@inline
def set_term(
    table: Table, term: int, pair: tuple[int, int], share: float, weight: float, line: Line
) -> None:
    """List a pair of columns, the second's share of their weight, and the places along them."""
    at, swap = np.uint64(term), share > 0.5
    table.near[at], table.far[at] = (pair[1], pair[0]) if swap else pair
    most = max(share, 1 - share)
    table.weight[at], table.ratio[at] = weight * most, (1 - most) / most
    table.start[at], table.step[at], table.stride[at] = line[0], line[1], line[1]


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
def add_samples(
    source: Array,
    length: int,
    table: Table,
    terms: int,
    widest: float,
    out: Array,
    at: int,
    indices: range,
) -> None:
    """Add the terms to ``out`` from ``at`` on, interpolating in columns of ``length``."""
    lanes, half, low = v.width(source), 0, -pad(source)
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
