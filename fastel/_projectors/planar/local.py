"""Smaller scans that stand for a large one: a square of its grid, or all of it in wider bins."""

from __future__ import annotations

import math

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import Geometry, ParallelVectors, cross
from fastel._projectors.planar.lines import Grid


def centred_scan(geometry: Geometry, tile: Grid) -> ParallelVectors:
    """The same views on a detector that is centred on a tile, and just holds its shadow."""
    vectors = geometry._vectors() * [1, 1, 0, 0, 1, 1]
    width = math.hypot(*tile.shape) * tile.pixel_size / geometry._pixel_size()
    return ParallelVectors(vectors, math.ceil(width) + 2)


def shadows(geometry: Geometry, grid: Grid, points: Array) -> Array:
    """The detector index of each (row, column) in each view, as (points, views)."""
    ray, middle, step = np.split(geometry._vectors(), 3, axis=1)
    places = (points - (np.array(grid.shape) - 1) / 2)[:, None, ::-1] * [1, -1] * grid.pixel_size
    return (geometry.n_detectors - 1) / 2 + cross(places - middle, ray) / cross(step, ray)
