"""An approximate inverse of a stencil matrix, from the Cholesky factors of overlapping tiles.

The inverse decays within a few pixels, so each tile is solved alone and the results are blended,
which is symmetric, positive definite and linear in cost. All tiles share one pattern: the analysis
is done once, and one substitution serves a block of tiles in the lanes of its vectors.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from fastel import _checks
from fastel._checks import Array
from fastel._runtime import simd as v
from fastel._runtime.jit import Kernel, Worker, parallel, split
from fastel._solvers.preconditioners.cholesky import Cholesky

if TYPE_CHECKING:
    from scipy.sparse import csc_array, sparray

_TILES_AT_ONCE = 8


@functools.cache
def _substitution(block: int) -> Kernel:
    @parallel
    def substitute(
        worker: Worker,
        starts: Array,
        rows: Array,
        factors: Array,
        pixels: Array,
        blend: Array,
        b: Array,
        x: Array,
    ) -> None:
        size, entries = len(starts) - 1, len(rows)
        for group in split(worker, len(factors)):
            own, first = x[group], group * entries
            for i in range(size * block):
                own[i] = blend[group, i] * b[pixels[group, i]]
            for j in range(size):
                pivot = v.load_block(own, j * block)
                pivot *= v.load_block(factors, (first + starts[j]) * block)
                v.store(own, j * block, pivot)
                for k in range(starts[j] + 1, starts[j + 1]):
                    at = rows[np.uint64(k)] * block
                    entry = v.load_block(factors, (first + k) * block)
                    v.store(own, at, v.fma(entry, pivot, v.load_block(own, at)))
            for j in range(size - 1, -1, -1):
                total = v.load_block(own, j * block)
                for k in range(starts[j + 1] - 1, starts[j], -1):
                    at = rows[np.uint64(k)] * block
                    entry = v.load_block(factors, (first + k) * block)
                    total = v.fma(entry, v.load_block(own, at), total)
                v.store(own, j * block, total * v.load_block(factors, (first + starts[j]) * block))
            for i in range(size * block):
                own[i] *= blend[group, i]

    return substitute


@parallel
def _collect(worker: Worker, x: Array, starts: Array, sources: Array, out: Array) -> None:
    for pixel in split(worker, len(out)):
        total = out.dtype.type(0)
        for k in range(starts[pixel], starts[pixel + 1]):
            total += x[sources[k]]
        out[pixel] = total


def _dissect(block: Array, reach: int) -> list[Array]:
    """A grid's indices in nested dissection order: both halves, then what separates them."""
    if block.shape[0] < block.shape[1]:
        block = block.T
    if len(block) <= reach + 2:
        return [block.ravel()]
    cut = (len(block) - reach) // 2
    halves = _dissect(block[:cut], reach) + _dissect(block[cut + reach :], reach)
    return [*halves, block[cut : cut + reach].T.ravel()]


def _cover(length: int, side: int, overlap: int) -> tuple[Array, Array]:
    """Along one axis: each tile's indices, and windows whose squares sum to one."""
    count = max(1, -(-(length - overlap) // (side - overlap)))
    side = min(length, -(-(length + (count - 1) * overlap) // count))
    index = np.linspace(0, length - side, count).round().astype(int)[:, None] + np.arange(side)
    inward = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
    window = np.broadcast_to(np.sin(np.pi / 2 * np.minimum(inward / overlap, 1)), index.shape)
    return index, window / np.sqrt(np.bincount(index.ravel(), window.ravel() ** 2))[index]


class Tiling:
    """How an image is cut up, and the pattern that the tiles and their factors share."""

    def __init__(
        self,
        shape: tuple[int, int],
        offsets: Array,
        side: int,
        overlap: int,
        backend: str,
        dtype: DTypeLike,
    ) -> None:
        from scipy import sparse

        (down, tall), (across, wide) = (_cover(length, side, overlap) for length in shape)
        self._offsets, self._dtype = offsets, np.dtype(dtype)
        self._block = block = v.lanes(dtype) * v.BLOCK_REGISTERS
        size = down.shape[1] * across.shape[1]
        reach = int(np.clip(np.abs(offsets).max() // shape[1], 1, 4))
        order = np.concatenate(_dissect(np.arange(size).reshape(down.shape[1], -1), reach))
        pixels = down[:, None, :, None] * shape[1] + across[None, :, None, :]
        self._pixels = pixels.reshape(-1, size)[:, order]
        blend = (tall[:, None, :, None] * wide[None, :, None, :]).reshape(-1, size)[:, order]

        # Entry (i, j) of any tile lies on the same diagonal of the whole matrix.
        place = np.full(self._pixels[0].max() + 1, -1)
        place[self._pixels[0]] = np.arange(size)
        partner = self._pixels[0][:, None] + offsets
        inside = (partner >= 0) & (partner < len(place))
        partner = np.where(inside, place[np.where(inside, partner, 0)], -1)
        column, band = np.nonzero(partner >= 0)
        by_row = np.lexsort((partner[column, band], column))
        self._column, self._band = column[by_row], band[by_row]
        tile = sparse.csc_array(
            (-np.ones(len(band)), (partner[column, band], column)), (size, size)
        )
        self._several = sparse.block_diag([tile] * _TILES_AT_ONCE, "csc")
        self._several.sort_indices()

        # Nothing cancels in the factor of a barely dominant M-matrix, so it shows all the fill.
        degree = np.diff(tile.indptr)
        self._cholesky = Cholesky(backend, reorder=False)
        probe = np.where(offsets[self._band] == 0, degree[self._column] - 0.999, -1)
        self._several.data = np.tile(probe, _TILES_AT_ONCE)
        self._cholesky.factorise(self._several)
        lower = self._cholesky.lower()
        self._keys = _keys(lower)
        self._starts = lower.indptr[: size + 1].astype(np.int64)
        self._rows = lower.indices[: self._starts[-1]].astype(np.int32)

        groups = -(-len(blend) // block)
        self._shape = (groups, len(self._rows), block)
        _checks.fits_memory(
            "the Cholesky factors", int(np.prod(self._shape)) * self._dtype.itemsize
        )
        self._lane_pixels, self._blend = (
            np.pad(table, ((0, groups * block - len(table)), (0, 0)))
            .reshape(groups, block, size)
            .transpose(0, 2, 1)
            .astype(kind, order="C")
            .reshape(groups, -1)
            for table, kind in ((self._pixels, np.uint32), (blend, dtype))
        )
        used = np.flatnonzero(self._blend)
        owner = self._lane_pixels.ravel()[used]
        self._sources = used[np.argsort(owner, kind="stable")].astype(np.uint32)
        self._source_starts = np.append(0, np.cumsum(np.bincount(owner))).astype(np.uint32)

    def factorise(self, matrix: sparray) -> Array:
        """The tiles' factors as the kernel takes them: inverse pivots, and the rest negated."""
        count = matrix.shape[0]
        bands = np.zeros((count, len(self._offsets)))
        for band, offset in enumerate(self._offsets):
            bands[max(-offset, 0) : count - max(offset, 0), band] = matrix.diagonal(offset)
        factors = v.aligned_zeros(self._shape, self._dtype)
        for first in range(0, len(self._pixels), _TILES_AT_ONCE):
            tiles = self._pixels.take(range(first, first + _TILES_AT_ONCE), 0, mode="clip")
            self._several.data = bands.take(
                tiles[:, self._column] * bands.shape[1] + self._band
            ).ravel()
            self._cholesky.factorise(self._several)
            lower = self._cholesky.lower()
            values = lower.data
            if len(values) != len(self._keys):
                values = np.zeros(len(self._keys))
                values[np.searchsorted(self._keys, _keys(lower))] = lower.data
            values = -values.reshape(_TILES_AT_ONCE, -1)
            values[:, self._starts[:-1]] = -1 / values[:, self._starts[:-1]]
            values[np.abs(values) < 1e-12] = 0  # products of these would be slow denormals
            group, lane = divmod(first, self._block)
            factors[group, :, lane : lane + _TILES_AT_ONCE] = values.T
        return factors

    def solve(self, factors: Array, image: Array, out: Array) -> None:
        """Apply the approximate inverse to one image."""
        x = v.aligned_zeros(self._blend.shape, self._dtype)
        _substitution(self._block)(
            self._starts, self._rows, factors, self._lane_pixels, self._blend, image.reshape(-1), x
        )
        _collect(x.reshape(-1), self._source_starts, self._sources, out.reshape(-1))


def _keys(lower: csc_array) -> Array:
    """One ascending number for each entry of a sorted CSC matrix."""
    columns = np.repeat(np.arange(lower.shape[1]), np.diff(lower.indptr))
    return columns * lower.shape[0] + lower.indices
