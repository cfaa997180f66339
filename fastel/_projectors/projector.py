"""The projection operator that users hold."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastel import _checks, _simd
from fastel._checks import Array
from fastel._geometry import Geometry, ParallelBeam
from fastel._jit import thread_count
from fastel._projectors.lines import KERNELS, Grid
from fastel._projectors.parallel import ParallelSlice
from fastel._projectors.rays import Rays

_Built = TypeVar("_Built")


def _image_shape(value: Any) -> tuple[int, int]:
    sides = (value, value) if np.ndim(value) == 0 else tuple(value)
    if len(sides) != 2:
        raise ValueError(f"image_shape must be (rows, columns), not {value!r}")
    rows, columns = (_checks.integer("image_shape", n, maximum=_checks.MAX_SIDE) for n in sides)
    return rows, columns


class Projector:
    """Line integrals through an image, and their exact transpose, with no stored matrix.

    SciPy's solvers and ``aslinearoperator`` take it as it is, on flattened arrays.

    Parameters
    ----------
    geometry : ParallelBeam, FanBeam, ParallelVectors or FanVectors
    image_shape : (rows, columns), optional
        By default a square as wide as the detector. The image is centred on the rotation axis.
    pixel_size : float, optional
        By default the detector spacing at the axis. Integrals are in its unit.
    kernel : {"linear", "siddon", "strip"}
        Linear interpolation (Joseph), exact lengths of a thin ray, or exact areas under a bin.
    dtype : {"float32", "float64"}
    """

    def __init__(
        self,
        geometry: Geometry,
        image_shape: tuple[int, int] | int | None = None,
        pixel_size: float | None = None,
        kernel: str = "linear",
        dtype: DTypeLike = "float32",
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise TypeError(
                f"geometry must be a ParallelBeam, FanBeam, ParallelVectors or FanVectors, "
                f"not {type(geometry).__name__}"
            )
        size = geometry._pixel_size() if pixel_size is None else pixel_size
        size = _checks.positive("pixel_size", size)
        if image_shape is None:
            image_shape = max(1, round(geometry.n_detectors * geometry._pixel_size() / size))
        self._geometry = geometry
        self._grid = Grid(_image_shape(image_shape), size)
        self._kernel: str = _checks.choice("kernel", kernel, KERNELS)
        self._dtype = _checks.precision(dtype)
        self._derived: dict[Any, Any] = {}
        _checks.fits_memory("this projector", self._bytes())
        if geometry._divergent:
            x, y = np.abs(geometry._vectors()[:, :2]).T * 2 / size
            if ((y < self.image_shape[0]) & (x < self.image_shape[1])).any():
                _checks.warn(
                    "the source lies inside the image, so rays also count what is behind it: "
                    "check source_origin, pixel_size and their units"
                )

    @property
    def geometry(self) -> Geometry:
        """The scan."""
        return self._geometry

    @property
    def image_shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        return self._grid.shape

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        """(views, detectors)."""
        return self._geometry.n_views, self._geometry.n_detectors

    @property
    def shape(self) -> tuple[int, int]:
        """The shape as a matrix: (rays, pixels)."""
        return int(np.prod(self.sinogram_shape)), int(np.prod(self.image_shape))

    @property
    def pixel_size(self) -> float:
        """The width of a pixel."""
        return self._grid.pixel_size

    @property
    def kernel(self) -> str:
        """The kernel's name."""
        return self._kernel

    @property
    def dtype(self) -> np.dtype[Any]:
        """The precision of results."""
        return self._dtype

    def forward(self, image: ArrayLike) -> Array:
        """Project a (rows, columns) image, or a stack of them, to (views, detectors)."""
        array = _checks.real_array("image", image, self._dtype)
        stack = as_stack("image", array, self.image_shape, "rows, columns")
        return self._forward(stack).reshape(*array.shape[:-2], *self.sinogram_shape)

    def adjoint(self, sinogram: ArrayLike) -> Array:
        """Back-project a (views, detectors) sinogram, or a stack of them, to (rows, columns)."""
        array = _checks.real_array("sinogram", sinogram, self._dtype)
        stack = as_stack("sinogram", array, self.sinogram_shape, "views, detectors")
        return self._adjoint(stack).reshape(*array.shape[:-2], *self.image_shape)

    def matvec(self, x: ArrayLike) -> Array:
        """`forward` on a flattened image."""
        return self.forward(_unflatten(x, self.image_shape)).reshape(-1)

    def rmatvec(self, x: ArrayLike) -> Array:
        """`adjoint` on a flattened sinogram."""
        return self.adjoint(_unflatten(x, self.sinogram_shape)).reshape(-1)

    def __matmul__(self, x: ArrayLike) -> Array:
        return self._linear_operator() @ x

    @property
    def T(self) -> Any:
        """The transpose, as a SciPy ``LinearOperator``."""
        return self._linear_operator().T

    H = T

    def norm(self) -> float:
        """The largest singular value."""
        return self._norm

    def matrix(self) -> Any:
        """The operator as a SciPy CSR matrix, on images and sinograms flattened row by row."""
        rays, pixels = self.shape
        _checks.fits_memory("the sparse matrix", 8 * rays * pixels**0.5)
        return self._rays.matrix()

    def subset(self, views: Any) -> Projector:
        """The projector of some of the views, chosen by a slice, indices or a mask."""
        chosen = np.arange(self._geometry.n_views)[views].reshape(-1)
        if not len(chosen):
            raise ValueError("views is empty: it selects no view")
        return self._replace(geometry=self._geometry._subset(chosen))

    def __repr__(self) -> str:
        views, detectors = self.sinogram_shape
        return (
            f"Projector({type(self._geometry).__name__} of {views} views and {detectors} "
            f"detectors, image_shape={self.image_shape}, pixel_size={self.pixel_size:g}, "
            f"kernel={self._kernel!r}, dtype={self._dtype.name!r})"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self._arguments().values())

    def _arguments(self) -> dict[str, Any]:
        names = ("geometry", "image_shape", "pixel_size", "kernel", "dtype")
        return {name: getattr(self, name) for name in names}

    def _replace(self, **changes: Any) -> Projector:
        arguments = self._arguments()
        same = all(arguments[name] == value for name, value in changes.items())
        return self if same else Projector(**{**arguments, **changes})

    def _cached(self, build: Callable[[Projector], _Built]) -> _Built:
        """``build(self)``, kept for the next call."""
        if build not in self._derived:
            self._derived[build] = build(self)
        return self._derived[build]

    def _linear_operator(self) -> Any:
        from scipy.sparse.linalg import aslinearoperator

        return aslinearoperator(self)

    def _bytes(self) -> int:
        """The memory of the tables and scratch, while they are built."""
        rays, pixels = self.shape
        cells = self._geometry.n_views * sum(self.image_shape)
        return 64 * rays + self._dtype.itemsize * (3 * pixels + 8 * cells)

    @functools.cached_property
    def _norm(self) -> float:
        # The leading singular vector is positive and smooth, so power iteration from ones is quick.
        image, estimate = np.ones((1, *self.image_shape), self._dtype), 0.0
        image /= np.sqrt(image.size)
        for _ in range(200):
            image = self._adjoint(self._forward(image) / self.pixel_size) / self.pixel_size
            before, estimate = estimate, float(np.sqrt(np.square(image, dtype=float).sum()))
            if estimate <= before * (1 + 1e-6):
                break
            image /= estimate
        return float(self.pixel_size * np.sqrt(estimate))

    @functools.cached_property
    def _rays(self) -> Rays:
        return Rays(self._geometry, self._grid, KERNELS[self._kernel], self._dtype)

    @functools.cached_property
    def _single(self) -> Rays | ParallelSlice:
        if self._geometry._divergent:
            return self._rays
        return ParallelSlice(self._geometry, self._grid, KERNELS[self._kernel], self._dtype)

    @property
    def _block(self) -> int:
        return _simd.lanes(self._dtype) * _simd.BLOCK_REGISTERS

    @property
    def _worth_a_block(self) -> int:
        """The fewest slices that go faster as a block than one by one."""
        return self._block // 4 if self._geometry._divergent else self._block

    @property
    def _batch(self) -> int:
        """How many slices a solver should take at once: a block, or a few small ones."""
        if self._geometry._divergent:
            return self._block
        small = self.shape[1] <= 2**19
        return min(max(2**19 // self.shape[1], thread_count() if small else 1), self._block - 1)

    def _forward(self, images: Array) -> Array:
        """`forward` on a stack that needs no checks."""
        return self._apply("forward", images, self.sinogram_shape)

    def _adjoint(self, sinograms: Array) -> Array:
        """`adjoint` on a stack that needs no checks."""
        return self._apply("adjoint", sinograms, self.image_shape)

    def _apply(self, direction: str, stack: Array, shape: tuple[int, int]) -> Array:
        out = np.empty((len(stack), *shape), self._dtype)
        done = 0
        while len(stack) - done >= self._worth_a_block:
            part = slice(done, done := done + self._block)
            getattr(self._rays, direction + "_block")(stack[part], out[part])
        for index in range(done, len(stack)):
            getattr(self._single, direction)(stack[index], out[index])
            if self._kernel == "strip" and stack[index].min() >= 0:
                # Differences of sums can round to just below zero, which counts must never be.
                np.maximum(out[index], 0, out=out[index])
        return out


Setup: TypeAlias = Projector | Geometry | ArrayLike
"""What may stand for ``A``: a projector, a geometry, or the angles of a parallel beam."""


def _unflatten(x: ArrayLike, shape: tuple[int, int]) -> Array:
    array = _checks.numeric("x", x)
    if array.size != shape[0] * shape[1]:
        raise ValueError(f"x has {array.size} values, but needs {shape[0]} x {shape[1]}")
    return array.reshape(shape)


def as_stack(name: str, array: Array, shape: tuple[int, int], axes: str) -> Array:
    """A slice or a stack of slices of ``shape``, as a stack."""
    if array.ndim in (2, 3) and array.shape[-2:] == shape:
        return array.reshape(-1, *shape)
    message = f"{name} has shape {array.shape}, but ({axes}) must be {shape}"
    if array.ndim in (2, 3) and array.shape[-2:] == shape[::-1]:
        message += ": it looks transposed, so swap its last two axes"
    elif array.ndim == 3 and array.shape[::2] == shape:
        message += ": it looks transposed, as slices must come first, so swap its first two axes"
    elif array.ndim not in (2, 3):
        message += ", with at most one leading axis of slices"
    raise ValueError(message)


def as_projector(A: Setup, shape: tuple[int, ...], name: str = "sinogram") -> Projector:
    """The projector that ``A`` stands for, given the shape of its data."""
    if isinstance(A, Projector):
        return A
    if isinstance(A, Geometry):
        return Projector(A)
    if len(shape) not in (2, 3):
        raise ValueError(
            f"{name} has shape {shape}, but must be (views, detectors) or "
            f"(slices, views, detectors)"
        )
    views = _checks.numeric("angles", A).size
    if np.ndim(A) <= 1 and views != shape[-2]:
        hint = ": it looks transposed, as views must be its second last axis"
        raise ValueError(
            f"{name} has shape {shape}, which is {shape[-2]} views, but there are {views} angles"
            + (hint if views in shape else "")
        )
    return Projector(ParallelBeam(A, shape[-1]))
