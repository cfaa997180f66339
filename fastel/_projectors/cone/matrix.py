"""Joseph's weights for any views, as a sparse matrix."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import sparse

from fastel._checks import Array
from fastel._projectors.cone.views import Views, Voxels, at_pixels


def matrix(views: Views, grid: Voxels, dtype: np.dtype[np.floating]) -> sparse.csr_array:
    """The weights, on volumes and on data of (rows, views, columns), both flattened."""
    rays, columns = views.rays(grid), np.arange(views.shape[1])
    blocks = []
    for row in range(views.shape[0]):
        points, runs = (at_pixels(part, np.array([row]), columns) for part in rays.swapaxes(0, 1))
        blocks.append(_weights(points.reshape(-1, 3), runs.reshape(-1, 3), grid).astype(dtype))
    return sparse.vstack(blocks, "csr")


def _weights(points: Array, runs: Array, grid: Voxels) -> sparse.csr_array:
    entries = []
    for axis in range(3):
        (rays,) = np.nonzero(np.abs(runs).argmax(axis=1) == axis)
        if not len(rays):
            continue
        slopes = (runs[rays] / runs[rays, axis, None])[:, None]
        planes = np.arange(grid.shape[axis])
        places = points[rays, None] + (planes - points[rays, axis, None])[..., None] * slopes
        places[..., axis] = planes
        lengths = np.linalg.norm(slopes * grid.size, axis=2)
        for corner in itertools.product(*((0,) if other == axis else (0, 1) for other in range(3))):
            voxels = np.floor(places) + corner
            weights = lengths * (1 - np.abs(places - voxels)).prod(axis=2)
            kept = (weights > 0) & ((voxels >= 0) & (voxels < grid.shape)).all(axis=2)
            flat = np.ravel_multi_index(tuple(voxels[kept].astype(int).T), grid.shape)
            entries.append((weights[kept], rays[kept.nonzero()[0]], flat))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    shape = len(points), math.prod(grid.shape)
    index = np.int32 if max(shape) < 2**31 else np.int64
    return sparse.csr_array((values, (rows.astype(index), columns.astype(index))), shape)
