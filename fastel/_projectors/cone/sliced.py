"""3D scans whose rays stay within planes parallel to the slices, as stacks of 2D scans.

Joseph's interpolation then splits into one between slices and a 2D projection. That is several
times faster than tracing in 3D, and far faster for a thin volume, which leaves vectors empty.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from fastel._checks import Array
from fastel._geometry.planar import FanVectors, ParallelVectors
from fastel._projectors.cone.views import Views, Voxels, unit
from fastel._projectors.grid import Grid
from fastel._projectors.planar import Planar

_LEVEL = 1e-6  # radians, or slices: float32's noise


class Sliced:
    """The weights of `Volumetric`, for a scan that it `suits`."""

    @staticmethod
    def suits(views: Views, grid: Voxels) -> bool:
        """Whether pixels are square, and each detector row sees one level plane in all views."""
        first, middle, _, v = views.parts
        rays = middle - first if views.divergent else first
        drift = np.ptp(middle[:, 2]) + np.ptp(v[:, 2]) * views.shape[0]
        return bool(
            views.upright
            and views.level
            and math.isclose(grid.size[1], grid.size[2], rel_tol=_LEVEL)
            and not (views.divergent and views.shape[0] > 1)
            and np.abs(unit(rays)[:, 2]).max() <= _LEVEL
            and drift <= _LEVEL * grid.size[0] * grid.shape[0]
        )

    def __init__(self, views: Views, grid: Voxels, dtype: np.dtype[np.floating]) -> None:
        (rows, columns), slices = views.shape, grid.shape[0]
        beam = FanVectors if views.divergent else ParallelVectors
        scan = beam(views.vectors[:, :3, :2].reshape(-1, 6), columns)
        self._plane = Planar(
            scan, Grid((grid.shape[1], grid.shape[2]), grid.size[2]), "linear", dtype
        )
        middle, step = views.vectors[0, 1::2, 2] / grid.size[0]
        heights = middle + step * (np.arange(rows) - (rows - 1) / 2) + (slices - 1) / 2
        weights = 1 - np.abs(heights[:, None] - np.arange(slices))
        self._mix = sparse.csr_array(np.where(weights > _LEVEL, weights, 0).astype(dtype))
        # The 2D projector gets the rows or the slices, whichever are fewer.
        self._mixes_images = rows <= slices

    def forward(self, image: Array) -> Array:
        if self._mixes_images:
            return self._plane.forward(_mixed(self._mix, image))
        return _mixed(self._mix, self._plane.forward(image))

    def adjoint(self, data: Array) -> Array:
        if self._mixes_images:
            return _mixed(self._mix.T, self._plane.adjoint(data))
        return self._plane.adjoint(_mixed(self._mix.T, data))


def _mixed(weights: sparse.sparray, stack: Array) -> Array:
    return (weights @ stack.reshape(len(stack), -1)).reshape(-1, *stack.shape[1:])
