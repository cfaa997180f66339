"""An approximate inverse of a stencil matrix, from the Cholesky factors of overlapping tiles.

The inverse decays within a few pixels, so each tile is solved alone and the results are blended,
which is symmetric, positive definite and linear in cost. All tiles share one pattern, which the
library finds once. The arithmetic is then the same for every tile, so they go through it together,
in the lanes of vectors.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from fastel import _checks
from fastel._checks import Array
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, parallel, split
from fastel._solvers.preconditioners.cholesky import Cholesky

Lag = tuple[int, int]
"""From one pixel to another: down, and across."""
_NEGLIGIBLE = 1e-12  # in a factor of a matrix above I. Products of less would be slow denormals


@parallel
def _factorise(
    worker: Worker,
    starts: Array,
    rows: Array,
    row_starts: Array,
    row_entries: Array,
    sources: Array,
    corners: Array,
    bands: Array,
    scratch: Array,
    factors: Array,
) -> None:
    """Left-looking Cholesky (Davis, Direct Methods for Sparse Linear Systems, 2006, chapter 4).

    Pivots are stored inverted, and all else negated. Their squares are left in ``scratch``.
    """
    size, lanes, zero = len(starts) - 1, v.width(factors), v.zeros(factors)
    for group in split(worker, len(factors)):
        own, work = factors[group], scratch[group]
        for k in range(len(rows)):
            v.store(own, k * lanes, zero)
        for e in range(len(sources)):
            entry, at = sources[e, 0] * lanes, sources[e, 1]
            for lane in range(lanes):
                own[np.uint64(entry + lane)] = bands[np.uint64(at + corners[group, lane])]
        for j in range(size):
            for k in range(starts[j], starts[j + 1]):
                v.store(work, rows[np.uint64(k)], v.load(own, k * lanes))
            for r in range(row_starts[j], row_starts[j + 1]):
                first, end = row_entries[r, 0], row_entries[r, 1]
                factor = zero - v.load(own, first * lanes)
                for k in range(first, end):
                    i = rows[np.uint64(k)]
                    v.store(work, i, v.fma(factor, v.load(own, k * lanes), v.load(work, i)))
            # No pivot of a matrix above I is under one, but for rounding.
            pivot = v.inverse_sqrt(v.maximum(v.load(work, j * lanes), 1))
            v.store(own, starts[j] * lanes, pivot)
            for k in range(starts[j] + 1, starts[j + 1]):
                value = (zero - pivot) * v.load(work, rows[np.uint64(k)])
                v.store(own, k * lanes, v.by_sign(v.absolute(value) - _NEGLIGIBLE, zero, value))


@parallel
def _substitute(
    worker: Worker,
    starts: Array,
    rows: Array,
    factors: Array,
    places: Array,
    tops: Array,
    tall: Array,
    lefts: Array,
    wide: Array,
    b: Array,
    x: Array,
) -> None:
    size, lanes = len(starts) - 1, v.width(factors)
    for group in split(worker, len(factors)):
        own, lower = x[group], factors[group]
        for lane in range(lanes):
            i, j = divmod((group * lanes + lane) % (len(tops) * len(lefts)), len(lefts))
            for y in range(len(places)):
                for c in range(places.shape[1]):
                    value = b[np.uint64(tops[i] + y), np.uint64(lefts[j] + c)]
                    own[np.uint64(places[y, c] + lane)] = tall[i, y] * wide[j, c] * value
        for j in range(size):
            pivot = v.load(own, j * lanes) * v.load(lower, starts[j] * lanes)
            v.store(own, j * lanes, pivot)
            for k in range(starts[j] + 1, starts[j + 1]):
                at = rows[np.uint64(k)]
                v.store(own, at, v.fma(v.load(lower, k * lanes), pivot, v.load(own, at)))
        for j in range(size - 1, -1, -1):
            total = v.load(own, j * lanes)
            for k in range(starts[j + 1] - 1, starts[j], -1):
                total = v.fma(v.load(lower, k * lanes), v.load(own, rows[np.uint64(k)]), total)
            v.store(own, j * lanes, total * v.load(lower, starts[j] * lanes))


@parallel
def _blend(
    worker: Worker,
    x: Array,
    places: Array,
    tops: Array,
    tall: Array,
    lefts: Array,
    wide: Array,
    out: Array,
) -> None:
    for row in split(worker, len(out)):
        for c in range(out.shape[1]):
            out[row, c] = 0
        for i in range(len(tops)):
            y = row - tops[i]
            if y >= 0 and y < len(places):
                for j in range(len(lefts)):
                    group, lane = divmod(i * len(lefts) + j, v.width(x))
                    for c in range(places.shape[1]):
                        value = x[group, np.uint64(places[y, c] + lane)]
                        out[row, np.uint64(lefts[j] + c)] += tall[i, y] * wide[j, c] * value


def _dissect(block: Array, reach: int) -> list[Array]:
    """A grid's indices in nested dissection order: both halves, then what separates them."""
    if block.shape[0] < block.shape[1]:
        block = block.T
    if len(block) <= reach + 2:
        return [block.ravel()]
    cut = (len(block) - reach) // 2
    halves = _dissect(block[:cut], reach) + _dissect(block[cut + reach :], reach)
    return [*halves, block[cut : cut + reach].T.ravel()]


def _cover(length: int, side: int, overlap: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """Along one axis: each tile's start, and windows whose squares sum to one."""
    count = max(1, -(-(length - overlap) // (side - overlap)))
    side = min(length, -(-(length + (count - 1) * overlap) // count))
    index = np.linspace(0, length - side, count).round().astype(int)[:, None] + np.arange(side)
    inward = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
    window = np.broadcast_to(np.sin(np.pi / 2 * np.minimum(inward / overlap, 1)), index.shape)
    window = window / np.sqrt(np.bincount(index.ravel(), window.ravel() ** 2))[index]
    return index[:, 0].copy(), window.astype(dtype)


class _Pattern(NamedTuple):
    """The analysis of a tile: the order of its pixels, and where its factor has entries."""

    order: Array
    starts: Array  # of each column
    rows: Array
    row_starts: Array
    row_entries: Array  # left of the diagonal: each one's place, and the end of its column
    sources: (
        Array  # for the matrix's own entries: the place, the band, and the row and column in a tile
    )


@functools.lru_cache(16)
def _analyse(shape: tuple[int, int], steps: tuple[Lag, ...], backend: str) -> _Pattern:
    from scipy import sparse

    size = shape[0] * shape[1]
    reach = int(np.clip(np.abs(steps).max(), 1, 4))
    order = np.concatenate(_dissect(np.arange(size).reshape(shape), reach))
    targets = np.stack(np.divmod(order, shape[1]), axis=1)[:, None] + np.array(steps)
    pixel, band = np.nonzero(((targets >= 0) & (targets < shape)).all(axis=2))
    partner = np.argsort(order)[targets[pixel, band] @ (shape[1], 1)]
    row, column = np.maximum(pixel, partner), np.minimum(pixel, partner)

    # Nothing cancels in the factor of a barely dominant M-matrix, so it shows all the fill.
    ties = sparse.csc_array((1.0 * (row > column), (row, column)), (size, size))
    ties = ties + ties.T
    cholesky = Cholesky(backend, reorder=False)
    cholesky.factorise((sparse.diags_array(ties.sum(axis=0) + 1e-3) - ties).tocsc())
    lower = cholesky.lower()
    starts, rows = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    columns = np.repeat(np.arange(size), np.diff(starts))
    below = np.flatnonzero(rows > columns)
    below = below[np.argsort(rows[below], kind="stable")]
    places = np.searchsorted(columns * size + rows, column * size + row)
    return _Pattern(
        order,
        starts,
        rows,
        np.searchsorted(rows[below], np.arange(size + 1)),
        np.stack([below, starts[columns[below] + 1]], axis=1),
        np.array([places, band, *np.divmod(order[pixel], shape[1])]),
    )


class Tiling:
    """How an image is cut up, for a matrix that ties each pixel to those some ``steps`` ahead."""

    def __init__(
        self,
        shape: tuple[int, int],
        steps: Sequence[Lag],
        side: int,
        overlap: int,
        backend: str,
        dtype: DTypeLike,
    ) -> None:
        (tops, tall), (lefts, wide) = (_cover(length, side, overlap, dtype) for length in shape)
        tile, lanes = (tall.shape[1], wide.shape[1]), v.lanes(dtype)
        self._pattern = pattern = _analyse(tile, tuple(steps), backend)
        self._rows = (pattern.rows * lanes).astype(np.uint32)
        self._layout = (np.argsort(pattern.order).reshape(tile) * lanes, tops, tall, lefts, wide)
        places, *at = pattern.sources
        self._sources = np.stack([places, np.ravel_multi_index(at, (len(steps), *shape))], axis=1)
        corners = (tops[:, None] * shape[1] + lefts).ravel()
        groups = -(-len(corners) // lanes)
        self._corners = np.resize(corners, (groups, lanes))  # spare lanes repeat the first tiles
        self._shape = (groups, len(self._rows) * lanes)
        _checks.fits_memory("the Cholesky factors", math.prod(self._shape) * tall.itemsize)
        self._x = v.aligned_zeros((groups, len(pattern.order) * lanes), dtype)
        self.work = np.diff(pattern.row_entries).sum() * len(corners) / math.prod(shape)
        """The multiplications that a factorisation takes for each pixel."""

    def empty(self) -> Array:
        """Room for one image's factors."""
        return v.aligned_zeros(self._shape, self._x.dtype)

    def factorise(self, bands: Array, factors: Array) -> bool:
        """Fill in the factors of a matrix above ``I``, whose entries are an image for each step.

        Tells whether every tile was positive definite.
        """
        pattern = self._pattern
        _factorise(
            pattern.starts, self._rows, pattern.row_starts, pattern.row_entries, self._sources,
            self._corners, bands.reshape(-1), self._x, factors,
        )  # fmt: skip
        return bool(self._x.min() > 0)

    def solve(self, factors: Array, image: Array, out: Array) -> None:
        """Apply the approximate inverse to one image, which may be a corner of a larger array."""
        _substitute(self._pattern.starts, self._rows, factors, *self._layout, image, self._x)
        _blend(self._x, *self._layout, out)
