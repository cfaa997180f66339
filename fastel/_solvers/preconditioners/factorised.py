"""The paper's preconditioner, a factorisation of ``sigma^2 I + alpha R``, between two filters.

The factor follows the penalty's weights, but takes the data term for a multiple of ``I``. The
filters make up for that: where the weights are typical, the three together invert the Hessian.
"""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._penalties.base import Frozen
from fastel._runtime.pool import empty_like
from fastel._runtime.threads import by_rows
from fastel._solvers.preconditioners.cholesky import Cholesky
from fastel._solvers.preconditioners.fourier import Cosines
from fastel._solvers.preconditioners.tiling import Lag, Tiling
from fastel._solvers.problem import Problem
from fastel._solvers.vectors import Map

_SHIFT = 3.0  # sigma^2 over the diagonal of A* A: its gain on the detail that edges set free
_FLOOR = 0.5  # added to that gain, since sparse views leave it uneven
_SOFTEN = 0.5  # of the typical weights, which are those of flat regions
_SMALL = 48 * 48  # pixels that are factorised whole
_VIEWS_BESIDE = 100  # what an iteration costs apart from its projections, in views
_ROUNDING = 32  # in the last place of a diagonal entry: the least that the identity adds to it


class Factor:
    """Solves with ``I + gain R`` for one slice, and is renewed when that pays."""

    def __init__(
        self, backend: str, gain: float, views: int, tilings: dict[object, Tiling]
    ) -> None:
        self._backend, self._gain, self._views, self._tilings = backend, gain, views, tilings
        self._solver: Cholesky | Tiling | None = None
        self._wasted = self._price = 0.0  # in iterations

    def is_due(self, diagonal: Array, coming: int, left: int) -> bool:
        """Whether staleness has cost what renewing would, and that can still be won back."""
        if self._solver is None:
            return True
        drift = (1 + self._gain * diagonal) / self._diagonal
        loss = 1 - np.sqrt(drift.min() / drift.max())
        self._wasted += loss * coming
        # A factor that is far off would waste nearly all that follows, so it goes at once.
        overdue = self._wasted > self._price or drift.mean() > 4
        return bool(overdue and loss * left > self._price)

    def renew(self, frozen: Frozen, index: int, diagonal: Array, typical: Array) -> None:
        """Factorise anew, given the slice's `Frozen.diagonal` and `Frozen.typical`."""
        self._diagonal, self._wasted = 1 + self._gain * diagonal, 0.0
        entries = frozen.ahead(index) if diagonal.size > _SMALL else None
        if entries is None or not self._tiled(entries, *(self._gain * typical[1:])):
            self._whole(frozen, index)  # in float64, which tells rounding from a faulty penalty

    def _whole(self, frozen: Frozen, index: int) -> None:
        from scipy import sparse

        # The identity grows where rounding in a very stiff penalty could outweigh it.
        identity = sparse.diags_array(np.maximum(1, 1e-12 * self._diagonal.ravel(), dtype=float))
        self._solver, self._price = Cholesky(self._backend, reorder=True), 0.0
        self._solver.factorise((identity + self._gain * frozen.plane(index).astype(float)).tocsc())

    def _tiled(self, entries: dict[Lag, Array], first: float, second: float) -> bool:
        steps, like = tuple(sorted(entries)), self._diagonal
        bands = np.empty((len(steps), *like.shape), like.dtype)
        for band, step in zip(bands, steps, strict=True):
            np.multiply(entries[step], self._gain, out=band)
        bands[0] += np.maximum(1, _ROUNDING * np.finfo(like.dtype).eps * bands[0])
        # Tiles overlap by about the distance in which the inverse decays. Stiff first differences
        # are cut by edges much sooner than their typical weight says.
        decay = max(second, first / 4) ** 0.25
        overlap = int(np.clip(2 * round(decay), 2, 8))
        if (steps, overlap) not in self._tilings:
            layout = (8 + 3 * overlap, overlap, self._backend, like.dtype)
            self._tilings[steps, overlap] = Tiling(like.shape, steps, *layout)
        if (tiling := self._tilings[steps, overlap]) is not self._solver:
            self._solver, self._factors = tiling, tiling.empty()
        self._price = (tiling.work + _VIEWS_BESIDE) / (self._views + _VIEWS_BESIDE)
        return tiling.factorise(bands, self._factors)

    def solve(self, image: Array, out: Array) -> None:
        """Solve for the corner of ``image`` that has the shape of ``out``."""
        if isinstance(self._solver, Tiling):
            self._solver.solve(self._factors, image, out)
        elif self._solver is not None:
            corner = image[: len(out), : out.shape[1]].astype(float)
            out[...] = self._solver.solve(corner.ravel()).reshape(out.shape)


class Factorised:
    """A `Factor` for each slice, and the filters. ``axial`` is as in `Fourier`."""

    def __init__(
        self, backend: str, problem: Problem, alpha: float, axial: tuple[float, float]
    ) -> None:
        slices, tilings = problem.stack_shape[0], dict[object, Tiling]()
        self._gains = np.broadcast_to(alpha / problem.diagonal, slices)
        self._factors = [
            Factor(backend, float(gain / _SHIFT), problem.A.n_views, tilings)
            for gain in self._gains
        ]
        self._cosines, self._axial = Cosines(problem), axial

    def update(self, frozen: Frozen, coming: int, left: int) -> Map:
        """The preconditioner for the ``coming`` iterations, of ``left`` in all."""
        diagonals = frozen.diagonal()
        due = [k for k, one in enumerate(self._factors) if one.is_due(diagonals[k], coming, left)]
        if due:
            typical = frozen.typical()
            for k in due:
                self._factors[k].renew(frozen, k, diagonals[k], typical[:, k])
            self._tune(_SOFTEN * self._gains * typical)
        return self._apply

    def _tune(self, typical: Array) -> None:
        """Set the filters to the root of the factorised matrix's response over the Hessian's."""
        cosines, (first_z, second_z) = self._cosines, (0.0, 0.0)
        if len(cosines.shape) == 3:
            typical, (first_z, second_z) = typical.mean(axis=1, keepdims=True), self._axial
        own, first, second = typical[:, :, None, None].astype(cosines.spectrum.dtype)
        # A penalty weaker than the data cannot damp what the filters would raise between views.
        floor = _SHIFT - (_SHIFT - _FLOOR) * np.minimum(own + 4 * first + 12 * second, 1)

        def fill(out: Array, data: Array, deep: Array, down: Array, across: Array) -> None:
            within = own + down * (first + second * down) + across * (first + second * across)
            hessian = data + floor + within + deep * (first_z * first + second_z * second * deep)
            np.sqrt(
                (_SHIFT + 2 * first_z * first + 6 * second_z * second + within) / hessian, out=out
            )

        self._filter = np.empty(np.broadcast_shapes(own.shape, cosines.spectrum.shape), own.dtype)
        by_rows(fill, self._filter, cosines.spectrum, *cosines.waves)

    def _apply(self, residual: Array) -> Array:
        out, (slices, rows, columns) = empty_like(residual), residual.shape
        filtered = self._cosines.convolve(residual, self._filter)
        for factor, image, solution in zip(self._factors, filtered, out, strict=False):
            factor.solve(image, solution)
        del filtered, image
        by_rows(np.copyto, out, self._cosines.convolve(out, self._filter)[:slices, :rows, :columns])
        return out
