"""Scans on a flat detector of rows and columns, whose rays may cross the slices."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._geometry.angles import checked_angles
from fastel._geometry.planar import Geometry


class Geometry3D(Geometry):
    """A scan whose views are ASTRA's twelve columns: see `ConeVectors`."""

    vectors: Array
    detector_shape: tuple[int, int]

    def _vectors(self) -> Array:
        return self.vectors

    def _merged(self, down: int, across: int) -> Geometry3D:
        """The scan with rows and columns binned. Those left over at the ends are dropped."""
        (rows, columns), (lower, side) = np.divmod(self.detector_shape, (down, across))
        first, middle, u, v = np.split(self.vectors, 4, axis=1)
        vectors = np.hstack([first, middle - (side * u + lower * v) / 2, u * across, v * down])
        return (ConeVectors if self._divergent else ParallelVectors3D)(vectors, (rows, columns))

    def _set_detector(self, shape: tuple[int, int]) -> None:
        if np.ndim(shape) != 1 or len(shape) != 2:
            raise ValueError(f"detector_shape must be (rows, columns), not {shape!r}")
        rows, columns = (
            _checks.integer("detector_shape", n, maximum=_checks.MAX_SIDE) for n in shape
        )
        self._set(detector_shape=(rows, columns), n_detectors=columns)


def _spacings(value: float | tuple[float, float]) -> tuple[float, float]:
    if np.shape(value) not in ((), (2,)):
        raise ValueError(f"detector_spacing must be a number or (row, column), not {value!r}")
    pair = np.broadcast_to(np.array(value, object), 2)
    row, column = (_checks.positive("detector_spacing", size) for size in pair)
    return row, column


@dataclass(frozen=True, eq=False, init=False)
class ConeBeam(Geometry3D):
    """A circular cone-beam scan about the z axis. Its mid-plane is `FanBeam`.

    Parameters
    ----------
    angles : (views,) array_like
        In radians, in any order and spacing. The source is at ``source_origin * (sin, -cos, 0)``.
    detector_shape : (rows, columns)
        z grows with the row.
    source_origin, origin_detector : float
        The distances from the source to the rotation axis, and from there to the detector.
    detector_spacing : float or (row, column)
        The distances between rows and between columns on the detector itself, in the same unit.
    center, center_row : float, optional
        The 0-based column and row where the central ray meets the detector; its middle by default.
    roll : float
        The detector's turn about the central ray, in radians. A positive one raises the last
        column.

    Examples
    --------
    >>> import numpy as np, fastel
    >>> geometry = fastel.ConeBeam(np.deg2rad(np.arange(360)), (16, 32), 200, 100)
    >>> fastel.Projector(geometry).sinogram_shape  # rows, views, columns
    (16, 360, 32)
    """

    angles: Array
    detector_shape: tuple[int, int]
    source_origin: float
    origin_detector: float
    detector_spacing: tuple[float, float]
    center: float
    center_row: float
    roll: float
    _divergent: ClassVar[bool] = True

    def __init__(
        self,
        angles: ArrayLike,
        detector_shape: tuple[int, int],
        source_origin: float,
        origin_detector: float,
        detector_spacing: float | tuple[float, float] = 1.0,
        center: float | None = None,
        center_row: float | None = None,
        roll: float = 0.0,
    ) -> None:
        self._set_detector(detector_shape)
        row, column = ((n - 1) / 2 for n in self.detector_shape)
        self._set(
            angles=checked_angles(angles),
            source_origin=_checks.positive("source_origin", source_origin),
            origin_detector=_checks.number("origin_detector", origin_detector, minimum=0),
            detector_spacing=_spacings(detector_spacing),
            center=column if center is None else _checks.number("center", center),
            center_row=row if center_row is None else _checks.number("center_row", center_row),
            roll=_checks.number("roll", roll),
        )
        sin, cos, zero = np.sin(self.angles), np.cos(self.angles), np.zeros_like(self.angles)
        back, level = np.stack([sin, -cos, zero], axis=1), np.stack([cos, sin, zero], axis=1)
        up = np.array([0.0, 0.0, 1.0])
        v = (up * np.cos(self.roll) - level * np.sin(self.roll)) * self.detector_spacing[0]
        u = (level * np.cos(self.roll) + up * np.sin(self.roll)) * self.detector_spacing[1]
        middle = (column - self.center) * u + (row - self.center_row) * v
        middle -= back * self.origin_detector
        self._set(vectors=np.hstack([back * self.source_origin, middle, u, v]))

    def _subset(self, views: Array) -> Self:
        return copy.copy(self)._set(angles=self.angles[views], vectors=self.vectors[views])


@dataclass(frozen=True, eq=False, init=False)
class _VectorScan3D(Geometry3D):
    vectors: Array
    detector_shape: tuple[int, int]

    def __init__(self, vectors: ArrayLike, detector_shape: tuple[int, int]) -> None:
        rows = _checks.real_array("vectors", vectors).copy()
        if rows.ndim != 2 or rows.shape[1] != 12:
            raise ValueError(f"vectors must have shape (views, 12), not {rows.shape}")
        first, middle, u, v = np.split(rows, 4, axis=1)
        sides = np.stack([middle - first if self._divergent else first, u, v], axis=1)
        flat = np.abs(np.linalg.det(sides)) <= 1e-12 * np.linalg.norm(sides, axis=2).prod(axis=1)
        if flat.any():
            raise ValueError(
                f"vectors: in view {flat.argmax()} the rays do not cross the detector, as a "
                f"vector is zero, its two steps are parallel, or the rays run along it"
            )
        self._set_detector(detector_shape)
        self._set(vectors=rows)

    def _subset(self, views: Array) -> Self:
        return copy.copy(self)._set(vectors=self.vectors[views])


class ConeVectors(_VectorScan3D):
    """A cone-beam scan given view by view, as ASTRA's ``cone_vec``.

    Parameters
    ----------
    vectors : (views, 12) array_like
        The x, y and z of the source, of the detector's middle, of the step to the next column, and
        of the step to the next row. The image is centred on the origin.
    detector_shape : (rows, columns)

    Examples
    --------
    >>> import numpy as np, fastel
    >>> circle = fastel.ConeBeam(np.deg2rad(np.arange(0, 720, 4)), (16, 32), 200, 100)
    >>> vectors = circle.vectors.copy()
    >>> vectors[:, [2, 5]] += np.linspace(-8, 8, 180)[:, None]  # source and detector rise
    >>> helix = fastel.ConeVectors(vectors, (16, 32))
    >>> helix.n_views
    180
    """

    _divergent: ClassVar[bool] = True


class ParallelVectors3D(_VectorScan3D):
    """A parallel-beam scan given view by view, as ASTRA's ``parallel3d_vec``.

    Parameters
    ----------
    vectors : (views, 12) array_like
        The x, y and z of the ray direction, of the detector's middle, of the step to the next
        column, and of the step to the next row. The image is centred on the origin.
    detector_shape : (rows, columns)

    Examples
    --------
    >>> import fastel
    >>> view = [0, 1, 0.2, 0, 0, 0, 1, 0, 0, 0, 0, 1]  # rays that climb through the slices
    >>> geometry = fastel.ParallelVectors3D([view], (4, 8))
    >>> fastel.Projector(geometry, (4, 8, 8)).sinogram_shape
    (4, 1, 8)
    """

    _divergent: ClassVar[bool] = False
