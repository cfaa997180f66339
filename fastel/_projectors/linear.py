"""What every operator that users hold can do, as a thin layer over its `System`."""

from __future__ import annotations

import math
from collections.abc import Callable
from types import EllipsisType
from typing import Protocol, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from fastel import _checks
from fastel._checks import Array
from fastel._projectors.protocol import System


class Linear(LinearOperator):
    """A SciPy ``LinearOperator`` on flattened arrays, which also takes them in their own shapes."""

    shape: tuple[int, int] = (0, 0)
    """The shape as a matrix: (rays, pixels)."""
    dtype: np.dtype[np.floating] = np.dtype(np.float32)
    """The precision of results."""

    def __init__(self, system: System) -> None:
        super().__init__(system.dtype, system.shape)
        self._system = system
        self.dimsd, self.dims = ((side,) for side in system.shape)  # PyLops stacks ask for these

    @property
    def image_shape(self) -> tuple[int, ...]:
        """(rows, columns), or (slices, rows, columns) for a volume."""
        return self._system.image_shape

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """(views, detectors), or (detector rows, views, columns) for a volume."""
        return self._system.data_shape

    def forward(self, image: ArrayLike) -> Array:
        """The data of an image. An operator on slices also takes a stack of them."""
        array = _checks.real_array("image", image, self.dtype)
        data = self._system.forward(image_stack("image", array, self._system))
        return data.reshape(*array.shape[: -len(self.image_shape)], *self.sinogram_shape)

    @overload
    def adjoint(self) -> LinearOperator: ...

    @overload
    def adjoint(self, sinogram: ArrayLike) -> Array: ...

    def adjoint(self, sinogram: ArrayLike | EllipsisType = ...) -> Array | LinearOperator:
        """The transpose of `forward`. With no argument it is that operator, as in SciPy."""
        if isinstance(sinogram, EllipsisType):
            return self.H
        array = _checks.real_array("sinogram", sinogram, self.dtype)
        images = self._system.adjoint(data_stack("sinogram", array, self._system))
        return images.reshape(*array.shape[: -len(self.sinogram_shape)], *self.image_shape)

    def matvec(self, x: ArrayLike) -> Array:
        """`forward` on a flattened image."""
        return _flat_like(x, self.forward(_unflatten(x, self.image_shape)))

    def rmatvec(self, x: ArrayLike) -> Array:
        """`adjoint` on a flattened sinogram."""
        return _flat_like(x, self.adjoint(_unflatten(x, self.sinogram_shape)))

    def _matvec(self, x: Array) -> Array:
        return self.matvec(x)

    def _rmatvec(self, x: Array) -> Array:
        return self.rmatvec(x)

    def _matmat(self, columns: Array) -> Array:
        return self._on_columns(self.forward, self.image_shape, columns)

    def _rmatmat(self, columns: Array) -> Array:
        return self._on_columns(self.adjoint, self.sinogram_shape, columns)

    def _on_columns(
        self, apply: Callable[[Array], Array], shape: tuple[int, ...], columns: Array
    ) -> Array:
        stack = _checks.numeric("x", columns).T.reshape(-1, *shape)
        results = np.stack(list(map(apply, stack))) if self._system.whole else apply(stack)
        return results.reshape(len(stack), -1).T

    def norm(self) -> float:
        """The largest singular value."""
        return self._system.norm

    def _view_indices(self, views: ArrayLike | slice) -> Array:
        """The indices that a slice, indices or a mask stand for."""
        chosen = np.arange(self._system.n_views)[views].reshape(-1)  # type: ignore[index]
        if not len(chosen):
            raise ValueError("views is empty: it selects no view")
        return chosen


def system_of(A: Linear) -> System:
    """The operator as solvers know it."""
    return A._system


class _HasPixels(Protocol):
    @property
    def pixel_size(self) -> float | tuple[float, ...]: ...


def pixel_width(A: _HasPixels) -> float:
    """The width of a projector's pixels, whether it gives one size or one for each axis."""
    return float(np.ravel(A.pixel_size)[-1])


def _unflatten(x: ArrayLike, shape: tuple[int, ...]) -> Array:
    array = _checks.numeric("x", x)
    if array.size != math.prod(shape):
        raise ValueError(f"x has {array.size} values, but needs {' x '.join(map(str, shape))}")
    return array.reshape(shape)


def _flat_like(x: ArrayLike, result: Array) -> Array:
    """A column for a column, as SciPy's sums of operators need, and else a vector."""
    return result.reshape((-1, 1) if np.shape(x)[1:] == (1,) else -1)


def image_stack(name: str, array: Array, A: System) -> Array:
    """An image of ``A``, or a stack of them if its slices are independent, as a stack."""
    return _as_stack(name, array, A.image_shape, ("slices", "rows", "columns"), A.whole)


def data_stack(name: str, array: Array, A: System) -> Array:
    """As `image_stack`, for data."""
    return _as_stack(name, array, A.data_shape, ("detector rows", "views", "detectors"), A.whole)


def _as_stack(
    name: str, array: Array, shape: tuple[int, ...], axes: tuple[str, ...], whole: bool
) -> Array:
    found = array.shape
    if found == shape or (not whole and found[1:] == shape):
        return array.reshape(-1, *shape[-2:])
    message = f"{name} has shape {found}, but ({', '.join(axes[-len(shape) :])}) must be {shape}"
    if array.ndim in (2, 3) and (*found[:-2], *found[:-3:-1])[-len(shape) :] == shape:
        message += ": it looks transposed, so swap its last two axes"
    elif array.ndim == 3 and (found[1], found[0], found[2])[-len(shape) :] == shape:
        message += f": it looks transposed, as {axes[1]} must come second: swap its first two axes"
    elif array.ndim not in (2, 3) and not whole:
        message += ", with at most one leading axis of slices"
    raise ValueError(message)
