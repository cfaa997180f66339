"""The projection operator that users hold."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse

from fastel import _checks
from fastel._geometry import Geometry, ParallelBeam
from fastel._projectors.linear import Linear, system_of
from fastel._projectors.lines import KERNELS, Grid
from fastel._projectors.planar import Planar
from fastel._projectors.system import System


def _image_shape(value: tuple[int, ...] | int) -> tuple[int, int]:
    sides = np.broadcast_to(np.array(value, object), np.shape(value) or 2)
    if len(sides) != 2:
        raise ValueError(f"image_shape must be (rows, columns), not {value!r}")
    rows, columns = (_checks.integer("image_shape", n, maximum=_checks.MAX_SIDE) for n in sides)
    return rows, columns


class Projector(Linear):
    """Line integrals through an image, and their exact transpose, with no stored matrix.

    It is a SciPy ``LinearOperator`` on flattened arrays.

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

    _system: Planar

    def __init__(
        self,
        geometry: Geometry,
        image_shape: tuple[int, ...] | int | None = None,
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
        grid = Grid(_image_shape(image_shape), size)
        kernel = _checks.choice("kernel", kernel, KERNELS)
        super().__init__(Planar(geometry, grid, kernel, _checks.precision(dtype)))
        _checks.fits_memory("this projector", self._system.table_bytes())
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
        return self._system.geometry

    @property
    def pixel_size(self) -> float:
        """The width of a pixel."""
        return self._system.pixel_size

    @property
    def kernel(self) -> str:
        """The kernel's name."""
        return self._system.kernel

    def matrix(self) -> sparse.csr_matrix:
        """The operator as a SciPy CSR matrix, on images and sinograms flattened row by row."""
        rays, pixels = self.shape
        _checks.fits_memory("the sparse matrix", 8 * rays * pixels**0.5)
        return self._system.matrix()

    def subset(self, views: ArrayLike | slice) -> Projector:
        """The projector of some of the views, chosen by a slice, indices or a mask."""
        geometry = self.geometry._subset(self._view_indices(views))
        return Projector(geometry, self.image_shape, self.pixel_size, self.kernel, self.dtype)

    def __repr__(self) -> str:
        views, detectors = self.sinogram_shape
        return (
            f"Projector({type(self.geometry).__name__} of {views} views and {detectors} "
            f"detectors, image_shape={self.image_shape}, pixel_size={self.pixel_size:g}, "
            f"kernel={self.kernel!r}, dtype={self.dtype.name!r})"
        )

    def __reduce__(self) -> tuple[type[Projector], tuple[object, ...]]:
        return type(self), (
            self.geometry,
            self.image_shape,
            self.pixel_size,
            self.kernel,
            self.dtype,
        )

    # Until the drop-in and the volume engine use `system_of`.

    def _arguments(self) -> dict[str, Any]:
        names = ("geometry", "image_shape", "pixel_size", "kernel", "dtype")
        return {name: getattr(self, name) for name in names}

    def _cached(self, build: Callable[[Planar], Any]) -> Any:
        return self._system._back

    def _forward(self, images: Any) -> Any:
        return self._system.forward(images)

    def _adjoint(self, data: Any = None) -> Any:
        return self.T if data is None else self._system.adjoint(data)

    _grid = property(lambda self: self._system.grid)
    _block = property(lambda self: self._system._block)
    _batch = property(lambda self: self._system.batch)
    _worth_a_block = property(lambda self: self._system._worth_a_block)


Setup: TypeAlias = Linear | System | Geometry | ArrayLike
"""What may stand for ``A``: an operator, a geometry, or the angles of a parallel beam."""


def as_system(A: Setup, shape: tuple[int, ...], name: str = "sinogram") -> System:
    """The system that ``A`` stands for, given the shape of its data."""
    return A if isinstance(A, System) else system_of(as_projector(A, shape, name))


def as_projector(
    A: Linear | Geometry | ArrayLike, shape: tuple[int, ...], name: str = "sinogram"
) -> Linear:
    """The operator that ``A`` stands for, given the shape of its data."""
    if isinstance(A, Linear):
        return A
    if isinstance(A, Geometry):
        return Projector(A)
    if sparse.issparse(A) or hasattr(A, "matvec"):
        raise TypeError(
            f"A is a {type(A).__name__}, which does not tell the shapes of the image and the data: "
            f"pass fastel.Operator(A, image_shape, data_shape)"
        )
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
