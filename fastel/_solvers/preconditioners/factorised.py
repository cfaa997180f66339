"""The paper's preconditioner: a factorisation of ``sigma^2 I + alpha R``."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from fastel._checks import Array
from fastel._penalties.base import Frozen
from fastel._solvers.preconditioners.cholesky import Cholesky
from fastel._solvers.preconditioners.tiling import Tiling
from fastel._solvers.vectors import Map

SHIFT = 0.1
"""``sigma^2`` over the largest eigenvalue of ``A*A``, most of whose spectrum lies far lower."""
_MOST_DIAGONALS = 49
_SMALL = 48 * 48
_Solver = Callable[[Array, Array], None]  # of a right-hand side, and where to put the solution


def cost(views: int, second_order: bool = True) -> float:
    """About the number of CG iterations that one factorisation costs."""
    return (9000 if second_order else 3000) / (views + 60)


class Factorised:
    """Keeps each slice's factor over outer steps, and renews it when that pays."""

    def __init__(self, backend: str, largest: Array, alpha: float, views: int = 100) -> None:
        self._views = views
        self._backend, self._gain = backend, alpha / (SHIFT * largest)
        self._tilings: dict[tuple[int, bytes], Tiling] = {}
        self._solvers: dict[int, _Solver] = {}
        self._diagonals: dict[int, Array] = {}
        self._wasted: dict[int, float] = defaultdict(float)
        self._price = 0.0

    def update(self, frozen: Frozen, coming: int, left: int) -> Map:
        """The preconditioner for the ``coming`` iterations, of ``left`` in all."""
        diagonals = frozen.diagonal()
        self._gain = np.broadcast_to(self._gain, len(diagonals))
        for index, entries in enumerate(diagonals):
            diagonal = 1 + self._gain[index] * entries
            if index not in self._solvers or self._pays(index, diagonal, coming, left):
                self._solvers.pop(index, None)  # frees the old factor first
                self._solvers[index] = self._factorise(frozen, index, diagonal, entries.dtype)
                self._diagonals[index], self._wasted[index] = diagonal, 0
        return self._apply

    def _pays(self, index: int, diagonal: Array, coming: int, left: int) -> bool:
        """Renew once staleness has cost what renewing would, if that can still be won back."""
        drift = diagonal / self._diagonals[index]
        loss = 1 - np.sqrt(drift.min() / drift.max())
        self._wasted[index] += loss * coming
        # A factor that is far off would waste nearly all that follows, so it goes at once.
        overdue = self._wasted[index] > self._price or drift.mean() > 4
        return bool(overdue and loss * left > self._price)

    def _factorise(self, frozen: Frozen, index: int, diagonal: Array, dtype: DTypeLike) -> _Solver:
        from scipy import sparse

        penalty = frozen.plane(index).astype(float)
        offsets = np.union1d(
            penalty.indices - np.repeat(np.arange(diagonal.size), np.diff(penalty.indptr)), 0
        )
        # The identity grows where rounding in a very stiff penalty could outweigh it.
        identity = sparse.diags_array(np.maximum(1, 1e-12 * diagonal.ravel()))
        matrix = identity + self._gain[index] * penalty
        if diagonal.size <= _SMALL or len(offsets) > _MOST_DIAGONALS:
            whole = Cholesky(self._backend, reorder=True)
            whole.factorise(matrix.tocsc())
            return lambda b, out: np.copyto(
                out, whole.solve(b.astype(float).ravel()).reshape(b.shape)
            )
        # The distance over which the inverse decays, for first or second differences.
        stiffness = float(np.median(diagonal)) - 1
        second = offsets.max() >= 2 * diagonal.shape[1]
        decay = (stiffness / 12) ** 0.25 * 2 if second else (stiffness / 4) ** 0.5
        overlap = int(np.clip(2 * round(decay), 2, 12))
        self._price = cost(self._views, second) * (overlap / 2) ** 0.5
        key = (overlap, offsets.tobytes())
        if key not in self._tilings:
            layout = (8 + 3 * overlap, overlap, self._backend, dtype)
            self._tilings[key] = Tiling(diagonal.shape, offsets, *layout)
        return functools.partial(self._tilings[key].solve, self._tilings[key].factorise(matrix))

    def _apply(self, residual: Array) -> Array:
        out = np.empty_like(residual)
        for index, solve in self._solvers.items():
            solve(residual[index], out[index])
        return out
