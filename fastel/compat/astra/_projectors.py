"""ASTRA's projectors: the linear map behind each kind, on fastel's, and their registry."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from fastel._checks import MAX_SIDE, Array, fits_memory, native
from fastel._geometry.planar import FanVectors, ParallelVectors
from fastel._geometry.spatial import ConeVectors, ParallelVectors3D
from fastel._projectors.cone import fdk, orbit
from fastel._projectors.cone.sliced import Sliced
from fastel._projectors.cone.views import Views, Voxels, at_pixels, dot, unit
from fastel._projectors.cone.volumetric import Volumetric
from fastel._projectors.fbp import Backprojector
from fastel._projectors.grid import MIN_SPREAD, Grid
from fastel._projectors.planar import Planar
from fastel._runtime.jit import serial
from fastel.compat.astra._config import (
    SINGLE,
    Config,
    Entries,
    ProjGeom,
    Sampling,
    VolGeom,
    read_sampling,
    warn_once,
)
from fastel.compat.astra._direct import Direct, Rows
from fastel.compat.astra._registry import Registry
from fastel.compat.astra.log import AstraError, NotSupported
from fastel.compat.astra.matrix import matrices

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class ProjectorModel(ABC):
    """Maps float32 images to projections and back, in ASTRA's layout."""

    sampling = SINGLE

    def __init__(self, kind: str, scan: ProjGeom, volume: VolGeom) -> None:
        self.kind, self.scan, self.volume = kind, scan, volume
        self.cuda = kind.startswith("cuda")

    def __str__(self) -> str:
        return f"{self.kind} projector"

    @abstractmethod
    def forward(self, image: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, data: Array) -> Array: ...

    def weighted_backprojection(self, filtered: Array) -> Array:
        """The back-projection of FBP in a divergent beam, which may overwrite its input.

        Each value is divided by its depth squared, which is 0 at the source and 1 on the detector,
        and by a column's width times the detector's distance from the source.
        """
        raise NotSupported(f"FBP in a divergent beam with the {self}")

    def rows(self, rays: Array) -> Rows:
        """The equations of the rays with these flat indices."""
        raise NotSupported(f"The matrix of the {self}")

    def matrix(self) -> csr_matrix:
        from scipy.sparse import csr_matrix

        rays, pixels = math.prod(self.scan.shape), math.prod(self.volume.shape)
        fits_memory("the sparse matrix", 24 * rays * pixels**0.5)
        return csr_matrix(tuple(self.rows(np.arange(rays))), (rays, pixels))


class MatrixModel(ProjectorModel):
    """A ``sparse_matrix`` projector. Its matrix may change between runs."""

    def forward(self, image: Array) -> Array:
        return (self.matrix() @ image.reshape(-1)).reshape(self.scan.shape)

    def adjoint(self, data: Array) -> Array:
        return (self.matrix().T @ data.reshape(-1)).reshape(self.volume.shape)

    def rows(self, rays: Array) -> Rows:
        csr = self.matrix()[rays]
        return Rows(csr.data, native(csr.indices, np.uint32), native(csr.indptr, np.uint64))

    def matrix(self) -> csr_matrix:
        csr = matrices[int(self.scan.numbers["MatrixID"])].csr
        expected = math.prod(self.scan.shape), math.prod(self.volume.shape)
        if csr.shape != expected:
            raise AstraError(f"The matrix has shape {csr.shape}, but must have {expected}")
        return csr


class Supersampled(ProjectorModel):
    """Projects onto a finer detector, and back-projects onto a finer grid."""

    def __init__(
        self, plain: type[ProjectorModel], kind: str, scan: ProjGeom, volume: VolGeom, by: Sampling
    ) -> None:
        super().__init__(kind, scan, volume)
        self.sampling = by
        self._outward = plain(kind, scan.finer(by.rays), volume)
        self._back = plain(kind, scan, volume.finer(by.points))

    def forward(self, image: Array) -> Array:
        return _means(self._outward.forward(image), self.scan.shape)

    def adjoint(self, data: Array) -> Array:
        points = self.sampling.points ** len(self.volume.shape)
        return points * _means(self._back.adjoint(data), self.volume.shape)

    def weighted_backprojection(self, filtered: Array) -> Array:
        return _means(self._back.weighted_backprojection(filtered), self.volume.shape)

    def rows(self, rays: Array) -> Rows:
        return type(self._back)(self.kind, self.scan, self.volume).rows(rays)


def _means(values: Array, shape: tuple[int, ...]) -> Array:
    """An array reduced to a shape that divides its own."""
    sizes = np.column_stack([shape, np.floor_divide(values.shape, shape)]).ravel()
    return values.reshape(sizes).mean(axis=tuple(range(1, len(sizes), 2)))


def centred_vectors(scan: ProjGeom, volume: VolGeom) -> Array:
    """A scan's vectors, with the middle of the volume as the origin."""
    vectors = scan.vectors()
    if any(centre := volume.centre):
        vectors[:, 1 - scan.divergent : 2] -= centre
    return vectors


def bad_geometry(problem: object) -> AstraError:
    return AstraError(f"Configuration error in the projection geometry: {problem}")


KERNELS = {"line": "siddon", "strip": "strip", "linear": "linear", "cuda": "linear"}
"""fastel's kernel for each projector type, less its ``_fanflat``."""

# A view counts as aligned with the grid below this slope, as float32 angles are a little off.
_ALIGNED = 1e-6  # radians: float32's noise
# A fresh projector with tables outruns ASTRA from so many views, and so many steps of a ray in all.
_TABLE_VIEWS, _TABLE_STEPS = 8, 2**17


@serial
def _shift_off_edges(vectors: Array, fan: bool, bins: int, shift: float, per_tilt: float) -> int:
    """Return the first view whose rays miss the detector's plane, or -1.

    Views whose rays may run along pixel edges move slightly right and down. fastel would split such
    a ray between two pixels, and ASTRA's output has it in the later one.
    """
    for view in range(len(vectors)):
        first, middle, step = vectors[view, 0], vectors[view, 1], vectors[view, 2]
        ahead = middle - first if fan else first
        if (ahead * step.conjugate()).imag == 0:
            return view
        if fan:  # the ray that is nearest to square with the detector
            half = (bins - 1) / 2
            ahead += (np.rint(half - (ahead / step).real) - half) * step
        tilt = min(abs(ahead.real), abs(ahead.imag)) / abs(ahead)
        if tilt < _ALIGNED:
            for point in range(0 if fan else 1, 2):
                vectors[view, point] += (shift + per_tilt * tilt) * (1 - 1j)
    return -1


class PlanarModel(ProjectorModel):
    """Rays through square pixels."""

    def __init__(self, kind: str, scan: ProjGeom, volume: VolGeom) -> None:
        super().__init__(kind, scan, volume)
        width, height = volume.pixel
        if not math.isclose(width, height, rel_tol=1e-4):
            raise NotSupported(f"A grid of non-square pixels ({width:g} by {height:g})")
        if max(scan.shape[1], *volume.shape) > MAX_SIDE:
            raise NotSupported(f"An image or a detector wider than {MAX_SIDE}")
        self._grid = Grid((volume.shape[0], volume.shape[1]), width)
        (views, bins), side = scan.shape, max(volume.shape)
        self._large = views >= _TABLE_VIEWS and views * bins * side >= _TABLE_STEPS
        self._kernel = KERNELS[kind.removesuffix("_fanflat")]
        self._vectors = centred_vectors(scan, volume).reshape(-1, 6)
        unit = width if self._kernel == "siddon" else 0.0  # other kernels have no sharp edges
        if unit or scan.kind != "parallel":
            shifts = 2 * MIN_SPREAD * unit, side * unit
            view = _shift_off_edges(self._vectors.view(complex), scan.divergent, bins, *shifts)
            if view >= 0:
                raise bad_geometry(f"in view {view} the rays do not cross the detector")
        self.direct = Direct(self._vectors, bins, scan.divergent, self._grid, self._kernel)

    @functools.cached_property
    def _system(self) -> Planar:
        geometry = FanVectors if self.scan.divergent else ParallelVectors
        scan = geometry(self._vectors, self.scan.shape[1])
        return Planar(scan, self._grid, self._kernel, np.dtype(np.float32))

    def forward(self, image: Array) -> Array:
        if self._large:
            return self._system.forward(native(image, np.float32)[None])[0]
        return self.direct.forward(native(image, np.float32))

    def adjoint(self, data: Array) -> Array:
        if self._large:
            return self._system.adjoint(native(data, np.float32)[None])[0]
        return self.direct.adjoint(native(data, np.float32))

    def weighted_backprojection(self, filtered: Array) -> Array:
        back = Backprojector(self._system)
        return back(np.pad(filtered, ((0, 0), (back.margin, back.margin)))[None])[0]

    def rows(self, rays: Array) -> Rows:
        return self.direct.rows(rays)


def _upright_axes(vectors: Array) -> tuple[int, bool]:
    """The world axis that should be fastel's z, and whether the detector lies on its side.

    fastel is fastest when the detector's columns run along z. Scripts turn about any axis.
    """
    v, u = np.abs(unit(vectors[:, [3, 2]])).swapaxes(0, 1)
    for sideways, step in ((False, v), (True, u)):
        for axis in (2, 1, 0):
            if np.delete(step, axis, axis=1).max() < _ALIGNED:
                return axis, sideways
    return int(v.mean(axis=0).argmax()), False


class SpatialModel(ProjectorModel):
    """Rays through voxels, which need not be cubes."""

    def __init__(self, kind: str, scan: ProjGeom, volume: VolGeom) -> None:
        super().__init__(kind, scan, volume)
        vectors = centred_vectors(scan, volume)
        try:
            geometry = ConeVectors if scan.divergent else ParallelVectors3D
            geometry(vectors.reshape(-1, 12), (scan.shape[0], scan.shape[2]))
        except ValueError as error:
            raise bad_geometry(error) from None
        fits_memory("this projector", 8 * (math.prod(scan.shape) + math.prod(volume.shape)))
        up, sideways = _upright_axes(vectors)
        world = [*(axis for axis in range(3) if axis != up), up]
        self._image_axes = [2 - axis for axis in world[::-1]]
        self._data_axes = [2, 1, 0] if sideways else [0, 1, 2]
        # fastel's y falls with the row.
        vectors = vectors[:, [0, 1, 3, 2] if sideways else slice(None)][..., world] * [1, -1, 1]
        rows, _, columns = (scan.shape[axis] for axis in self._data_axes)
        grid = Voxels(
            tuple(volume.shape[axis] for axis in self._image_axes),
            tuple(volume.pixel[axis] for axis in world[::-1]),
        )
        views = Views(np.ascontiguousarray(vectors), (rows, columns), scan.divergent)
        self.system = Volumetric(views, grid, np.dtype(np.float32))
        level = Sliced.suits(views, grid)
        self._engine = Sliced(views, grid, self.system.dtype) if level else self.system

    def forward(self, image: Array) -> Array:
        data = self._engine.forward(native(image.transpose(self._image_axes), np.float32))
        return np.ascontiguousarray(data.transpose(self._data_axes))

    def adjoint(self, data: Array) -> Array:
        return self._restored(self._engine.adjoint(self._turned(data)))

    def weighted_backprojection(self, filtered: Array) -> Array:
        source, middle, u, v = self.scan.vectors().swapaxes(0, 1)
        normals = np.cross(u, v)
        areas, distances = np.linalg.norm(normals, axis=1), abs(dot(middle - source, unit(normals)))
        filtered /= (distances * np.linalg.norm(u, axis=1))[:, None]
        views, grid = self.system.views, self.system.grid
        if orbit.side_on(views):
            # Without a blank row at each end, fastel would go on with the last ones.
            taller = views.cropped(range(-1, views.shape[0] + 1), range(views.shape[1]))
            padded = np.pad(self._turned(filtered), ((1, 1), (0, 0), (0, 0)))
            return self._restored(fdk.back_project_filtered(taller, grid, padded))
        # The transpose serves any axis: it weights a voxel by the density of the rays through it.
        rows, columns = (np.arange(count) - (count - 1) / 2 for count in filtered.shape[::2])
        for view, rays in enumerate(np.stack([middle - source, v, u], axis=1)):
            lengths = np.linalg.norm(at_pixels(rays[None], rows, columns)[0], axis=2)
            filtered[:, view] *= areas[view] * distances[view] / np.prod(grid.size) / lengths
        return self.adjoint(filtered)

    def _turned(self, data: Array) -> Array:
        return native(data.transpose(self._data_axes), np.float32)

    def _restored(self, image: Array) -> Array:
        return np.ascontiguousarray(image.transpose(np.argsort(self._image_axes)))


# The beams that each type of projector takes.
_TYPES = {
    **dict.fromkeys(("line", "linear", "strip"), ("parallel",)),
    **dict.fromkeys(("line_fanflat", "strip_fanflat"), ("fanflat",)),
    "cuda": ("parallel", "fanflat"),
    "cuda3d": ("parallel3d", "cone"),
    "sparse_matrix": ("sparse_matrix",),
}
# Each of these asks for a back-projection that is nearer the transpose, and fastel's is exact.
_KERNELS_3D = ("default", "2d_weighting", "matched_bp")


def make_model(
    kind: str, scan: ProjGeom, volume: VolGeom, sampling: Sampling = SINGLE
) -> ProjectorModel:
    """The model of a type of projector."""
    if scan.kind.removesuffix("_vec") not in _TYPES[kind]:
        raise AstraError(f"The projector type {kind!r} does not suit a {scan.kind!r} geometry")
    if len(scan.shape) != len(volume.shape):
        raise AstraError(f"A {scan.kind!r} geometry needs a {len(scan.shape)}D volume geometry")
    if kind == "sparse_matrix":
        (stored := MatrixModel(kind, scan, volume)).matrix()
        return stored
    plain = SpatialModel if kind == "cuda3d" else PlanarModel
    if sampling == SINGLE:
        return plain(kind, scan, volume)
    return Supersampled(plain, kind, scan, volume, sampling)


def cuda_model(
    scan: ProjGeom, volume: VolGeom, sampling: Sampling, known: ProjectorModel | None
) -> ProjectorModel:
    """The model of a CUDA call, in which the data's geometry counts and not the projector's."""
    kind = "cuda3d" if len(volume.shape) == 3 else "cuda"
    wanted = kind, sampling, scan, volume
    if known is not None and (known.kind, known.sampling, known.scan, known.volume) == wanted:
        return known
    return make_model(kind, scan, volume, sampling)


def read_model(entries: Entries) -> ProjectorModel:
    """The model that a projector's configuration describes."""
    config = Config("the projector", entries)
    kind = str(config.field("type"))
    if kind not in _TYPES:
        raise NotSupported(f"The projector type {kind!r}", f"use one of {', '.join(_TYPES)}")
    scan = ProjGeom.read(config.field("ProjectionGeometry"))
    volume = VolGeom.read(config.field("VolumeGeometry"))
    if kind == "cuda3d":
        config.options.pop("DensityWeighting", None)  # a transpose has it anyway
        if (kernel := config.fields.pop("ProjectionKernel", "default")) not in _KERNELS_3D:
            raise NotSupported(f"The ProjectionKernel {kernel!r}")
    sampling = read_sampling(config) if kind.startswith("cuda") else SINGLE
    config.report_unused()
    return make_model(kind, scan, volume, sampling)


class Projectors(Registry[ProjectorModel]):
    """The functions that ``projector`` and ``projector3d`` share."""

    def create(self, config: Entries) -> int:
        """Make a projector from ``type``, ``ProjectionGeometry`` and ``VolumeGeometry``."""
        model = read_model(config)
        if self is not PROJECTORS[ndim := len(model.volume.shape)]:
            raise AstraError(f"{model.kind!r} is a {ndim}D projector, and no {self.kind} object")
        if model.cuda:
            warn_once()
        return self.add(model)

    def projection_geometry(self, i: int) -> Entries:
        """A projector's projection geometry."""
        return self[i].scan.as_dict()

    def volume_geometry(self, i: int) -> Entries:
        """A projector's volume geometry."""
        return self[i].volume.as_dict()

    def is_cuda(self, i: int) -> bool:
        """Whether the projector was made with the type ``"cuda"`` or ``"cuda3d"``."""
        return self[i].cuda


PROJECTORS = {ndim: Projectors(f"projector{ndim}d") for ndim in (2, 3)}
