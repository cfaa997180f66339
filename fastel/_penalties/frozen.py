"""A penalty with its weights frozen: a symmetric positive semi-definite operator on stacks."""

from __future__ import annotations

import abc
import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Protocol

import numpy as np

from fastel._checks import Array
from fastel._penalties import kernels
from fastel._runtime import pool

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

    from fastel._penalties.protocol import Penalty

Offset = tuple[int, int, int]
_STEPS: tuple[Offset, ...] = ((0, 0, 1), (0, 1, 0), (1, 0, 0))


class Frozen(Protocol):
    """All that solvers know of ``R(u)``."""

    def apply(self, x: Array, alpha: float = 1.0, own: float = 0.0) -> Array:
        """``own * x + alpha * R x``."""

    def diagonal(self) -> Array:
        """About the diagonal of ``R``, as a stack."""

    def typical(self) -> Array:
        """By slice, the uniform weights of ``I``, ``D* D`` and ``L* L`` that come close to it."""

    def plane(self, index: int) -> csr_matrix:
        """One slice's diagonal block of ``R``, as a CSR matrix."""


class Banded(Frozen):
    """An ``R`` that ties each pixel to those at a few fixed offsets."""

    @property
    @abc.abstractmethod
    def bands(self) -> dict[Offset, Array]:
        """``bands[offset][pixel]`` is the entry of ``R`` at (pixel, pixel + offset)."""

    def plane(self, index: int) -> csr_matrix:
        bands = {key: band[index : index + 1] for key, band in self.bands.items() if key[0] == 0}
        return _assemble(bands)

    def matrix(self) -> csr_matrix:
        """All of ``R`` as a CSR matrix, whose pattern depends on the shape alone."""
        return _assemble(self.bands)


class Stencil(Banded):
    """``identity I + D* first D + L* second L``, summed over the axes."""

    def __init__(
        self,
        like: Array,
        first: Array | None = None,
        second: Array | None = None,
        identity: float = 0.0,
    ) -> None:
        self._shape, self._dtype, self._identity = like.shape, like.dtype, identity
        off = np.empty(0, like.dtype)
        self._weights = tuple(off if w is None else w.reshape(-1) for w in (first, second))

    def apply(self, x: Array, alpha: float = 1.0, own: float = 0.0) -> Array:
        out, own = pool.empty_like(x), float(own + alpha * self._identity)
        kernels.apply(x.reshape(-1), *self._weights, x.shape, own, float(alpha), out.reshape(-1))
        return out

    def diagonal(self) -> Array:
        out = pool.empty(self._shape, self._dtype)
        kernels.diagonal(*self._weights, self._shape, out.reshape(-1))
        return out + self._identity if self._identity else out

    def typical(self) -> Array:
        orders = np.zeros((3, self._shape[0]))
        orders[0] = self._identity
        for order, weights in zip(orders[1:], self._weights, strict=True):
            if weights.size:
                order[:] = geometric_mean(weights.reshape(-1, *self._shape)[0])
        return orders

    def _terms(self) -> Iterator[tuple[Array, dict[Offset, Array]]]:
        """Each difference operator's weights, and its coefficients by offset."""
        first, second = (w.reshape(-1, *self._shape) for w in self._weights)
        grids = np.ix_(*map(np.arange, self._shape))[::-1]
        ahead = [(grid < grid.size - 1).astype(float) for grid in grids]
        for step, inside, weight in zip(_STEPS, ahead, first, strict=False):
            yield weight, {(0, 0, 0): -inside, step: inside}
        for (z, y, x), inside, weight in zip(_STEPS, ahead, second, strict=False):
            behind = np.flip(inside)
            yield weight, {(-z, -y, -x): behind, (0, 0, 0): -behind - inside, (z, y, x): inside}

    @functools.cached_property
    def bands(self) -> dict[Offset, Array]:
        bands: dict[Offset, Array] = defaultdict(lambda: np.zeros(self._shape))
        bands[0, 0, 0] += self._identity
        for weight, taps in self._terms():
            for (row, a), (column, b) in itertools.product(taps.items(), repeat=2):
                z, y, x = (j - i for i, j in zip(row, column, strict=True))
                bands[z, y, x] += np.roll(weight * (a * b), row, (0, 1, 2))
        return bands


def geometric_mean(weights: Array) -> Array:
    """Each slice's geometric mean, from a sample: weights can span many decades."""
    step = max(1, min(weights.shape[1:]) // 48)
    return np.exp(np.log(weights[:, ::step, ::step] + 1e-36).mean(axis=(1, 2), dtype=float))


def _assemble(bands: dict[Offset, Array]) -> csr_matrix:
    from scipy import sparse

    offsets, shape = sorted(bands), bands[0, 0, 0].shape
    grids = np.ix_(*map(np.arange, shape))
    size = int(np.prod(shape))
    inside = np.ones((*shape, len(offsets)), bool)
    for grid, steps in zip(grids, np.transpose(offsets), strict=True):
        target = grid[..., None] + steps
        inside &= (target >= 0) & (target < grid.size)
    inside = inside.reshape(size, -1)
    columns = np.arange(size)[:, None] + np.dot(offsets, [shape[1] * shape[2], shape[2], 1])
    values = np.stack([bands[offset].reshape(-1) for offset in offsets], axis=1)
    starts = np.concatenate([[0], np.cumsum(inside.sum(axis=1))])
    return sparse.csr_matrix((values[inside], columns[inside], starts), shape=(size, size))


class Matrices:
    """A user's penalty: one sparse matrix for each slice."""

    def __init__(self, penalty: Penalty, images: Array) -> None:
        from scipy import sparse

        self._shape, self._dtype = images.shape, images.dtype
        self._matrices = [sparse.csr_matrix(penalty.matrix(image.copy())) for image in images]
        for matrix in self._matrices:
            if matrix.shape != (images[0].size,) * 2:
                raise ValueError(
                    f"penalty.matrix gave shape {matrix.shape} for an image of "
                    f"{images[0].size} pixels: it must be square, with one row for each"
                )
            if not np.isfinite(matrix.data).all():
                raise ValueError(
                    "penalty.matrix gave NaN or infinite entries: it must cope with any image, "
                    "one of zeros included"
                )

    def apply(self, x: Array, alpha: float = 1.0, own: float = 0.0) -> Array:
        products = [m @ one.reshape(-1) for m, one in zip(self._matrices, x, strict=True)]
        return (own * x + alpha * np.reshape(products, x.shape)).astype(x.dtype)

    def diagonal(self) -> Array:
        return np.reshape([m.diagonal() for m in self._matrices], self._shape).astype(self._dtype)

    def typical(self) -> Array:
        # Fit the three weights to the response to a constant and to two waves along x.
        columns, waves = self._shape[2], np.array([0, 0.5, 1]) * np.pi
        responses = []
        for wave in waves:
            probe = np.broadcast_to(np.cos(wave * np.arange(columns)), self._shape)
            responses.append((probe * self.apply(probe)).sum(axis=(1, 2)) / np.sum(probe[0] ** 2))
        powers = np.vander(2 - 2 * np.cos(waves), increasing=True)
        return np.maximum(np.linalg.solve(powers, responses), 0)

    def plane(self, index: int) -> csr_matrix:
        return self._matrices[index]
