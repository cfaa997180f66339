"""A turntable between a source and a flat detector, in any pose, and the vectors that it gives."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import binned_index
from fastel._geometry.spatial import ConeVectors, Geometry3D, ParallelVectors3D


@dataclass(frozen=True, eq=False)
class Stage:
    """The origin is the point of the axis that falls on ``(center_row, center)`` at height zero.

    With no `tilt`, `slant` or `heights`, it is `ConeBeam`.
    """

    angles: Array
    heights: Array  # of source and detector along the axis, in each view
    shape: tuple[int, int]
    pitch: tuple[float, float]  # between rows, and between columns
    distances: tuple[float, float] | None  # along the detector's normal; None for parallel rays
    center: float
    center_row: float
    roll: float = 0.0
    tilt: float = 0.0  # of the axis, whose end at the last row leans towards the source
    slant: float = 0.0  # from the detector's normal to the ray through the origin, along the rows

    def geometry(self) -> Geometry3D:
        """The vectors, in the frame of the object."""
        near, far = self.distances or (1.0, 0.0)
        ray = np.array([math.tan(self.slant), 1, 0])
        cos, sin = math.cos(self.roll), math.sin(self.roll)
        u, v = np.array([[cos, 0, sin], [-sin, 0, cos]]) * np.array(self.pitch)[::-1, None]
        row, column = (np.array(self.shape) - 1) / 2 - [self.center_row, self.center]
        cos, sin = math.cos(self.tilt), math.sin(self.tilt)
        lean = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
        x, y, z = (np.array([-near * ray, far * ray + row * v + column * u, u, v]) @ lean).T
        c, s = np.cos(self.angles)[:, None], np.sin(self.angles)[:, None]
        z = z + np.outer(self.heights, [self.distances is not None, 1, 0, 0])
        vectors = np.stack([x * c - y * s, x * s + y * c, z], axis=2).reshape(-1, 12)
        return (ConeVectors if self.distances else ParallelVectors3D)(vectors, self.shape)

    def binned(self, down: int, across: int) -> Stage:
        """The same with pixels merged. Those left over at the ends are dropped."""
        return replace(
            self,
            shape=(self.shape[0] // down, self.shape[1] // across),
            pitch=(self.pitch[0] * down, self.pitch[1] * across),
            center=binned_index(self.center, across),
            center_row=binned_index(self.center_row, down),
        )

    @property
    def rise(self) -> float:
        """The rows from `center_row` to the plane of the source's orbit."""
        if self.distances is None:
            return math.inf if self.tilt else 0.0
        return sum(self.distances) * math.tan(self.tilt) / self.pitch[0]


def square_on(u: Array, v: Array, slant: float, distance: float) -> tuple[Array, Array]:
    """From a detector at right angles to the ray through the axis, to the slanted real one.

    Both count from that ray, and `distance` is from the source to the real detector's plane.
    """
    scale = 1 / (1 - u * math.sin(slant) / distance)
    return u * scale / math.cos(slant), v * scale
