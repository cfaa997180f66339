"""Where the rays of a 3D scan run, in the world and in a grid's indices."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.spatial import Geometry3D, ParallelVectors3D

POINT, DIRECTION = 0, 1
FIRST, PER_ROW, PER_COLUMN = 0, 1, 2
"""The second and third axes of `Views.rays`."""

_STRAIGHT = 1e-6  # radians: a thousandth of a pixel across a large detector, and float32's noise


@dataclass(frozen=True)
class Voxels:
    """A grid about the origin. ``shape`` and ``size`` are in the order (slice, row, column)."""

    shape: tuple[int, ...]
    size: tuple[float, ...]

    @property
    def middle(self) -> Array:
        return (np.array(self.shape) - 1) / 2

    @property
    def corners(self) -> Array:
        """The indices, and a one, at the corners of all that interpolation can reach."""
        return np.array(list(itertools.product(*((-1, n) for n in self.shape), [1])), float)

    def steps(self, vectors: Array) -> Array:
        """World vectors (x, y, z) as differences of indices."""
        return vectors[..., ::-1] * [1, -1, 1] / self.size


@dataclass(frozen=True, eq=False)
class Views:
    """For each view the source or direction, the detector's middle, and its steps u and v."""

    vectors: Array
    """(views, 4, 3)."""
    shape: tuple[int, ...]
    """The detector's (rows, columns)."""
    divergent: bool

    @classmethod
    def of(cls, geometry: Geometry3D) -> Views:
        divergent = not isinstance(geometry, ParallelVectors3D)
        return cls(geometry.vectors.reshape(-1, 4, 3), geometry.detector_shape, divergent)

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, views: Array | slice) -> Views:
        return replace(self, vectors=self.vectors[views])

    @property
    def parts(self) -> Array:
        """The four vectors, each as (views, 3)."""
        return self.vectors.swapaxes(0, 1)

    @property
    def normals(self) -> Array:
        """Unit vectors at right angles to the detector."""
        return unit(np.cross(*self.parts[2:]))

    @property
    def upright(self) -> bool:
        """Whether the detector's columns run along z, all one way."""
        x, y, z = unit(self.parts[3]).T
        return bool(np.hypot(x, y).max() <= _STRAIGHT and np.ptp(np.sign(z)) == 0)

    @property
    def level(self) -> bool:
        """Whether the detector's rows are at right angles to z."""
        return bool(np.abs(unit(self.parts[2])[:, 2]).max() <= _STRAIGHT)

    def pitches(self) -> tuple[float, float]:
        """The typical distances between the rays of adjacent rows and columns, at the origin."""
        first, middle, u, v = self.parts
        if self.divergent:
            normals = self.normals
            shrink = np.abs(dot(first, normals) / dot(first - middle, normals))
            u, v = u * shrink[:, None], v * shrink[:, None]
        else:
            u, v = np.cross(u, unit(first)), np.cross(v, unit(first))
        row, column = np.median(np.linalg.norm([v, u], axis=2), axis=1)
        row = column if np.isclose(row, column, _STRAIGHT, 0) else row
        return float(f"{row:.14g}"), float(f"{column:.14g}")  # less the rounding of sines

    def seen_from(self, origin: Array) -> Views:
        """The same scan, with the world's origin moved to a point."""
        moves = np.outer([self.divergent, 1, 0, 0], origin)
        return replace(self, vectors=self.vectors - moves)

    def transposed(self) -> Views:
        """The same scan, with the detector's rows and columns swapped."""
        return Views(self.vectors[:, [0, 1, 3, 2]], self.shape[::-1], self.divergent)

    def rising(self) -> tuple[Views, slice]:
        """The scan with its rows in the order of z, and the slice that puts data in that order."""
        sense = 1 if self.vectors[0, 3, 2] >= 0 else -1
        flipped = replace(self, vectors=self.vectors * [[1], [1], [1], [sense]])
        return flipped, slice(None, None, sense)

    def cropped(self, rows: range, columns: range) -> Views:
        """The scan on a part of the detector, which may also reach beyond it."""
        vectors = self.vectors.copy()
        for step, part, count in zip((3, 2), (rows, columns), self.shape, strict=True):
            vectors[:, 1] += vectors[:, step] * (part.start + part.stop - count) / 2
        return Views(vectors, (len(rows), len(columns)), self.divergent)

    def rays(self, grid: Voxels) -> Array:
        """(views, 2, 3, 3): a point on each ray and its direction, in the grid's indices.

        Both are affine in the detector's row and column. A cone's point is its source.
        """
        first, middle, u, v = grid.steps(self.parts)
        corner = middle - v * (self.shape[0] - 1) / 2 - u * (self.shape[1] - 1) / 2
        zero = np.zeros_like(first)
        if self.divergent:
            rays = [[first + grid.middle, zero, zero], [corner - first, v, u]]
        else:
            rays = [[corner + grid.middle, v, u], [unit(first), zero, zero]]
        return np.ascontiguousarray(np.moveaxis(np.array(rays), 2, 0))

    def maps(self, grid: Voxels) -> Array:
        """(views, 3, 4): from a voxel's indices and a one to (row, column, 1) times its depth.

        The depth is 0 at the source and 1 on the detector's plane, or always 1 in parallel beam.
        """
        rays = self.rays(grid)
        _, per_row, per_column = rays.sum(axis=1).swapaxes(0, 1)
        inverse = np.linalg.inv(np.stack([per_row, per_column, rays[:, DIRECTION, FIRST]], axis=2))
        maps = np.concatenate([inverse, -inverse @ rays[:, POINT, FIRST, :, None]], axis=2)
        if not self.divergent:
            maps[:, 2] = 0, 0, 0, 1
        return maps

    def onto(self, other: Views) -> Array:
        """(views, 3, 3): as `maps`, from (1, row, column) to that ray on another detector."""
        grid = Voxels((1, 1, 1), (1.0, 1.0, 1.0))
        pixels = np.pad(self.rays(grid).sum(axis=1), ((0, 0), (0, 0), (0, 1)))
        pixels[:, FIRST, 3] = 1
        return other.maps(grid) @ pixels.swapaxes(1, 2)

    def shadow(self, grid: Voxels) -> Array | None:
        """The least and greatest (row, column) that the grid shades; None if it has no bounds."""
        places = self.maps(grid) @ grid.corners.T
        if places[:, 2].min() <= 0:  # the source is beside or inside the grid
            return None
        places = places[:, :2] / places[:, 2:]
        return np.array([places.min(axis=(0, 2)), places.max(axis=(0, 2))])


def dot(a: Array, b: Array) -> Array:
    """The dot product of vectors along the last axis."""
    return np.sum(a * b, axis=-1)


def unit(vectors: Array) -> Array:
    """Vectors along the last axis, at length one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def at_pixels(affine: Array, rows: Array, columns: Array) -> Array:
    """(views, rows, columns, 3): the points or directions of `Views.rays` at some pixels."""
    first, per_row, per_column = affine.swapaxes(0, 1)[:, :, None, None]
    return first + rows[:, None, None] * per_row + columns[:, None] * per_column
