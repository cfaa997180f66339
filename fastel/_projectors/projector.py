"""The projection operator that users hold."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse

from fastel import _checks
from fastel._geometry.planar import Geometry, ParallelBeam
from fastel._geometry.spatial import Geometry3D
from fastel._projectors.cone.views import Views, Voxels
from fastel._projectors.cone.volumetric import Volumetric, natural_grid
from fastel._projectors.grid import KERNELS, Grid
from fastel._projectors.linear import Linear, system_of
from fastel._projectors.planar import Planar
from fastel._projectors.protocol import System

Sizes: TypeAlias = float | tuple[float, ...]
"""One length, or one for each axis of a voxel."""


def _image_shape(value: tuple[int, ...] | int, *axes: str) -> tuple[int, ...]:
    sides = np.broadcast_to(np.array(value, object), np.shape(value) or len(axes))
    if sides.shape != (len(axes),):
        raise ValueError(f"image_shape must be ({', '.join(axes)}), not {value!r}")
    return tuple(_checks.integer("image_shape", n, maximum=_checks.MAX_SIDE) for n in sides)


def _planar(
    geometry: Geometry,
    shape: tuple[int, ...] | int | None,
    size: Sizes | None,
    kernel: str,
    dtype: np.dtype[np.floating],
) -> Planar:
    size = _checks.positive("pixel_size", geometry._pixel_size() if size is None else size)
    if shape is None:
        shape = max(1, round(geometry.n_detectors * geometry._pixel_size() / size))
    rows, columns = _image_shape(shape, "rows", "columns")
    system = Planar(geometry, Grid((rows, columns), size), kernel, dtype)
    _checks.fits_memory("this projector", system.table_bytes())
    if geometry._divergent:
        _check_sources(geometry._vectors()[:, :2], np.array([columns, rows]) * size)
    return system


def _volumetric(
    views: Views,
    shape: tuple[int, ...] | int | None,
    size: Sizes | None,
    kernel: str,
    dtype: np.dtype[np.floating],
) -> Volumetric:
    if kernel != "linear":
        raise ValueError(f"kernel must be 'linear' for a 3D scan, not {kernel!r}")
    if np.array(size, object).shape not in ((), (3,)):
        raise ValueError(f"pixel_size must be a number or (slice, row, column), not {size!r}")
    natural = natural_grid(views)
    sizes = np.broadcast_to(np.array(natural.size if size is None else size, object), 3)
    voxel = tuple(_checks.positive("pixel_size", side) for side in sizes)
    if shape is None:
        shape = tuple(max(1, round(n)) for n in np.multiply(natural.shape, natural.size) / voxel)
    grid = Voxels(_image_shape(shape, "slices", "rows", "columns"), voxel)
    if views.divergent:
        _check_sources(views.parts[0], np.multiply(grid.shape, voxel)[::-1])
    return Volumetric(views, grid, dtype)


def _check_sources(sources: _checks.Array, extent: _checks.Array) -> None:
    if (np.abs(sources) < extent / 2).all(axis=1).any():
        _checks.warn(
            "the source lies inside the image, so rays also count what is behind it: "
            "check source_origin, pixel_size and their units"
        )


class Projector(Linear):
    """Line integrals through an image, and their exact transpose, with no stored matrix.

    It is a SciPy ``LinearOperator`` on flattened arrays.

    Parameters
    ----------
    geometry : a 2D or a 3D scan
        ParallelBeam, FanBeam, ParallelVectors or FanVectors, which serve each slice of a stack;
        or ConeBeam, ConeVectors or ParallelVectors3D.
    image_shape : (rows, columns), or (slices, rows, columns) in 3D, optional
        By default what the detector spans at the rotation axis. The image is centred on the origin.
    pixel_size : float, or (slice, row, column) in 3D, optional
        By default the detector spacing at the axis. Integrals are in its unit.
    kernel : {"linear", "siddon", "strip"}
        Linear interpolation (Joseph), exact lengths of a thin ray, or exact areas under a bin.
        3D scans have only the first.
    dtype : {"float32", "float64"}
        The precision of results.

    References
    ----------
    Joseph, IEEE Trans. Med. Imaging 1 (1982) 192. Siddon, Med. Phys. 12 (1985) 252.

    Examples
    --------
    >>> import numpy as np, fastel
    >>> A = fastel.Projector(fastel.ParallelBeam([0, np.pi / 2], 4))
    >>> A.forward(np.ones((4, 4))).round().tolist()
    [[4.0, 4.0, 4.0, 4.0], [4.0, 4.0, 4.0, 4.0]]
    """

    _system: Planar | Volumetric

    def __init__(
        self,
        geometry: Geometry,
        image_shape: tuple[int, ...] | int | None = None,
        pixel_size: Sizes | None = None,
        kernel: str = "linear",
        dtype: DTypeLike = "float32",
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise TypeError(
                f"geometry must be a ParallelBeam, FanBeam, ParallelVectors, FanVectors, ConeBeam, "
                f"ConeVectors or ParallelVectors3D, not {type(geometry).__name__}"
            )
        self._geometry, self._kernel = geometry, _checks.choice("kernel", kernel, KERNELS)
        options = image_shape, pixel_size, kernel, _checks.precision(dtype)
        if isinstance(geometry, Geometry3D):
            super().__init__(_volumetric(Views.of(geometry), *options))
        else:
            super().__init__(_planar(geometry, *options))

    @property
    def geometry(self) -> Geometry:
        """The scan."""
        return self._geometry

    @property
    def pixel_size(self) -> Sizes:
        """The width of a pixel; (slice, row, column) for voxels that are not cubes."""
        if isinstance(self._system, Volumetric) and len(set(self._system.voxel)) > 1:
            return self._system.voxel
        return self._system.pixel_size

    @property
    def kernel(self) -> str:
        """The kernel's name."""
        return self._kernel

    def matrix(self) -> sparse.csr_matrix:
        """The operator as a SciPy CSR matrix, on images and sinograms flattened row by row."""
        (rays, pixels), axes = self.shape, len(self.image_shape)
        weights = pixels ** (1 / axes) * 2 ** (axes - 2)  # of one ray, at the least
        _checks.fits_memory("the sparse matrix", 8 * rays * weights)
        from scipy import sparse

        return sparse.csr_matrix(self._system.matrix())

    def subset(self, views: ArrayLike | slice) -> Projector:
        """The projector of some of the views, chosen by a slice, indices or a mask."""
        geometry = self.geometry._subset(self._view_indices(views))
        return Projector(geometry, self.image_shape, self.pixel_size, self.kernel, self.dtype)

    def __repr__(self) -> str:
        *rows, views, columns = self.sinogram_shape
        detectors = " x ".join(map(str, (*rows, columns)))
        size = ", ".join(f"{side:g}" for side in np.ravel(self.pixel_size))
        return (
            f"Projector({type(self.geometry).__name__} of {views} views and {detectors} "
            f"detectors, image_shape={self.image_shape}, "
            f"pixel_size={f'({size})' if ',' in size else size}, "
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


SystemLike: TypeAlias = Linear | System | Geometry | ArrayLike
"""What may stand for ``A``: an operator, a geometry, or the angles of a parallel beam."""


def as_system(A: SystemLike, shape: tuple[int, ...], name: str = "sinogram") -> System:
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
