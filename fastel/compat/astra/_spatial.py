"""ASTRA's 3D projector on fastel's."""

from __future__ import annotations

import math

import numpy as np

from fastel._checks import Array, fits_memory, native
from fastel._geometry.spatial import ConeVectors, ParallelVectors3D
from fastel._projectors.cone import fdk, orbit
from fastel._projectors.cone.sliced import Sliced
from fastel._projectors.cone.views import Views, Voxels, at_pixels, dot, unit
from fastel._projectors.cone.volumetric import Volumetric
from fastel.compat.astra._geometries import Scan, Volume
from fastel.compat.astra._models import Model, bad_geometry, centred_vectors

_ALIGNED = 1e-6  # radians: float32's noise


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


class SpatialModel(Model):
    """Rays through voxels, which need not be cubes."""

    def __init__(self, kind: str, scan: Scan, volume: Volume) -> None:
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
            return self._restored(fdk.smeared(taller, grid, padded))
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
