"""A user's own model, checked and brought behind the protocol."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from fastel import _checks
from fastel._checks import Array
from fastel._projectors.linear import Linear
from fastel._projectors.protocol import Subset, System

_MISMATCH = 1e-3  # float32 rounding stays far below, and an unmatched back-projector far above


class MatVec(Protocol):
    """A linear map on flat arrays."""

    def matvec(self, x: Array, /) -> ArrayLike: ...

    def rmatvec(self, x: Array, /) -> ArrayLike: ...


LinearMap: TypeAlias = MatVec | sparse.spmatrix | sparse.sparray | Array


class Operator(Linear):
    """Your own linear model, for `reconstruct`, `cgls`, `lagged_diffusivity` and `mlem`.

    Its shape and its adjoint are checked at once. What the solvers need to know beyond that, they
    find out by applying it to noise.

    Parameters
    ----------
    linear_operator : sparse matrix, 2D array, or an object with ``matvec`` and ``rmatvec``
        It maps an image, flattened row by row, to its flattened data. SciPy's and PyLops's
        operators are such objects. Solvers work in float32 if its ``dtype`` is that, and else in
        float64.
    image_shape : (rows, columns) or (slices, rows, columns)
    data_shape : (views, bins) or (rows, views, bins)
        Alpha is chosen by leaving out every fifth view, and ordered subsets divide the views. If
        both shapes have two axes, the operator also serves each slice of a stack.

    Examples
    --------
    >>> import numpy as np, scipy.sparse, fastel
    >>> A = fastel.Operator(2 * scipy.sparse.identity(64), (8, 8), (8, 8))
    >>> np.allclose(fastel.cgls(np.ones((8, 8)), A).image, 0.5)
    True
    """

    def __init__(
        self,
        linear_operator: LinearMap,
        image_shape: Sequence[int],
        data_shape: Sequence[int],
    ) -> None:
        image_shape = _shape("image_shape", image_shape, "rows, columns")
        data_shape = _shape("data_shape", data_shape, "views, bins")
        system = _Wrapped(_checked(linear_operator), image_shape, data_shape)
        if (found := tuple(getattr(linear_operator, "shape", system.shape))) != system.shape:
            raise ValueError(
                f"linear_operator has shape {found}, but data_shape {data_shape} and "
                f"image_shape {image_shape} need {system.shape}"
                + (": it looks transposed" if found == system.shape[::-1] else "")
            )
        _check_adjoint(system)
        super().__init__(system)

    def __repr__(self) -> str:
        return f"Operator(image_shape={self.image_shape}, data_shape={self.sinogram_shape})"


def _shape(name: str, value: Sequence[int], axes: str) -> tuple[int, ...]:
    if np.ndim(value) != 1 or len(value) not in (2, 3):
        raise ValueError(f"{name} must be ({axes}), with at most one more axis, not {value!r}")
    return tuple(_checks.integer(name, side) for side in value)


def _checked(model: LinearMap) -> LinearMap:
    if (dtype := np.dtype(getattr(model, "dtype", None))).kind not in "biuf":
        raise TypeError(f"linear_operator must be real, not of dtype {dtype}")
    if sparse.issparse(model):
        return sparse.csr_array(model)
    if isinstance(model, np.ndarray) and model.ndim == 2:
        return np.asarray(model)
    if not (hasattr(model, "matvec") and hasattr(model, "rmatvec")):
        raise TypeError(
            f"linear_operator must be a matrix, or have both matvec and rmatvec (its adjoint), "
            f"which this {type(model).__name__} does not"
        )
    return model


class _Wrapped(System):
    def __init__(
        self, model: LinearMap, image_shape: tuple[int, ...], data_shape: tuple[int, ...]
    ) -> None:
        self.image_shape, self.data_shape = image_shape, data_shape
        self._matrix = model if isinstance(model, sparse.csr_array | np.ndarray) else None
        self._model = model if self._matrix is None else aslinearoperator(model)
        single = np.dtype(getattr(model, "dtype", None)) == np.float32
        self.dtype = np.dtype(np.float32 if single else np.float64)

    def forward(self, images: Array) -> Array:
        return self._apply("matvec", images, self.data_shape)

    def adjoint(self, data: Array) -> Array:
        return self._apply("rmatvec", data, self.image_shape)

    def subset(self, views: Array) -> System:
        if self._matrix is None or np.array_equal(views, np.arange(self.n_views)):
            return super().subset(views)
        rays = np.arange(self.shape[0]).reshape(self.data_shape).take(views, axis=-2)
        return Subset(
            self, views, _Wrapped(self._matrix[rays.ravel()], self.image_shape, rays.shape)
        )

    def _apply(self, method: str, stack: Array, shape: tuple[int, ...]) -> Array:
        problems = stack.reshape(1 if self.whole else len(stack), -1)
        out = np.empty((len(problems), *shape), self.dtype)
        for values, target in zip(problems, out, strict=True):
            # Both ways are copies, as the model may write to its input or reuse its output.
            result = getattr(self._model, method)(values.copy())
            result = _checks.real_array(f"the result of {method}", result, self.dtype)
            if result.size != target.size:
                raise ValueError(
                    f"{method} gave {result.size} values, but the shape {shape} needs {target.size}"
                )
            target[...] = result.reshape(shape)
        return out.reshape(-1, *shape[-2:])

    @functools.cached_property
    def signed(self) -> bool:
        # A few bright pixels leave a negative weight nothing to hide behind.
        spikes = np.zeros(self.stack_shape(), self.dtype)
        spikes.flat[np.random.default_rng(0).integers(spikes.size, size=8)] = 1
        data = self.forward(spikes)
        return bool(data.min() < -_MISMATCH * data.max())


def _check_adjoint(A: System) -> None:
    """Refuse a pair for which ``<A x, y>`` is not ``<x, A* y>``."""
    random = np.random.default_rng(0)
    x = random.standard_normal(A.stack_shape()).astype(A.dtype)
    seen = A.forward(x)
    level = np.sqrt(np.square(seen, dtype=float).mean())
    if not level:
        raise ValueError("linear_operator gives zero for every image")
    # With y = A x a wrong scale shows, and with noise any other fault does.
    for y in (seen / level, *random.standard_normal((2, *seen.shape))):
        y = y.astype(A.dtype)
        try:
            back = A.adjoint(y)
        except NotImplementedError:
            raise TypeError("linear_operator has no rmatvec: solvers need its adjoint") from None
        left, right = (np.multiply(*pair, dtype=float).sum() for pair in ((seen, y), (x, back)))
        if abs(left - right) > _MISMATCH * max(abs(left), level * np.sqrt(seen.size)):
            raise ValueError(
                f"rmatvec is not the adjoint of matvec: for random x and y, <A x, y> is "
                f"{left:.6g}, but <x, A* y> is {right:.6g}. Solvers need the exact transpose"
            )
