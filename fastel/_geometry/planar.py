"""Scan geometries: small immutable descriptions of where each ray runs."""

from __future__ import annotations

import copy
from dataclasses import dataclass, fields
from typing import ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._geometry.angles import checked_angles

Index = TypeVar("Index", float, Array)


def binned_index(index: Index, factor: float) -> Index:
    """Where a detector index lies once ``factor`` bins are merged, from the first on."""
    return (index + 0.5) / factor - 0.5


def unbinned_index(index: Index, factor: float) -> Index:
    """The inverse of `binned_index`."""
    return (index + 0.5) * factor - 0.5


class Geometry:
    """What projectors need to know of a scan."""

    n_detectors: int
    _divergent: ClassVar[bool]

    @property
    def n_views(self) -> int:
        """The number of views."""
        return len(self._vectors())

    def _vectors(self) -> Array:
        """For each view: the ray direction or source, the detector's middle, one bin's step."""
        raise NotImplementedError

    def _subset(self, views: Array) -> Self:
        """The same scan with these views only."""
        raise NotImplementedError

    def _binned(self, factor: int) -> Self:
        """The same views with ``factor`` bins merged. Those left over at the end are dropped."""
        raise NotImplementedError

    def _pixel_size(self) -> float:
        """The width of a bin as seen at the rotation axis."""
        first, middle, step = np.split(self._vectors(), 3, axis=1)
        if not self._divergent:
            return float(np.median(np.abs(cross(first, step)) / np.hypot(*first.T)))
        shrink = cross(first, step) / cross(first - middle, step)
        return float(np.median(np.hypot(*step.T) * np.abs(shrink)))

    def _set(self, **values: object) -> Self:
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)
        return self

    def _key(self) -> tuple[object, ...]:
        values = (getattr(self, field.name) for field in fields(self))  # type: ignore[arg-type]
        return type(self), *(v.tobytes() if isinstance(v, np.ndarray) else v for v in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


def cross(a: Array, b: Array) -> Array:
    """The cross product of plane vectors along the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


class CircularScan(Geometry):
    """A scan that turns about one axis."""

    angles: Array
    detector_spacing: float
    center: float

    @property
    def n_views(self) -> int:
        """The number of views."""
        return len(self.angles)

    def _start(
        self, angles: ArrayLike, n_detectors: int, spacing: float, center: float | None
    ) -> None:
        count = _checks.integer("n_detectors", n_detectors, maximum=_checks.MAX_SIDE)
        self._set(
            angles=checked_angles(angles),
            n_detectors=count,
            detector_spacing=_checks.positive("detector_spacing", spacing),
            center=(count - 1) / 2 if center is None else _checks.number("center", center),
        )

    def _circle(self, source: float, detector: float) -> Array:
        along = np.stack([np.cos(self.angles), np.sin(self.angles)], axis=1)
        back = np.stack([along[:, 1], -along[:, 0]], axis=1)
        step = along * self.detector_spacing
        middle = step * ((self.n_detectors - 1) / 2 - self.center) - back * detector
        return np.hstack([back * source, middle, step])

    def _subset(self, views: Array) -> Self:
        return copy.copy(self)._set(angles=self.angles[views].copy())

    def _binned(self, factor: int) -> Self:
        return copy.copy(self)._set(
            n_detectors=_checks.integer("n_detectors", self.n_detectors // factor),
            detector_spacing=self.detector_spacing * factor,
            center=binned_index(self.center, factor),
        )

    @property
    def _source_detector_bins(self) -> float:
        raise NotImplementedError

    def _with(self, angles: Array | None = None, center: float | None = None) -> Self:
        """The same scan with other angles, which are wrapped to one turn, or another axis."""
        return copy.copy(self)._set(
            angles=self.angles if angles is None else checked_angles(angles % (2 * np.pi)),
            center=self.center if center is None else _checks.number("center", center),
        )


@dataclass(frozen=True, eq=False, init=False)
class ParallelBeam(CircularScan):
    """A parallel-beam scan. A point falls at ``t = x cos(angle) + y sin(angle)``.

    Parameters
    ----------
    angles : (views,) array_like
        In radians, in any order and spacing.
    n_detectors : int
        The number of detector bins.
    detector_spacing : float
        The width of a bin, in the unit of the image's pixel size.
    center : float, optional
        The 0-based detector index of the rotation axis; ``(n_detectors - 1) / 2`` by default.

    Examples
    --------
    >>> import numpy as np, fastel
    >>> geometry = fastel.ParallelBeam(np.deg2rad(np.arange(180)), n_detectors=64)
    >>> geometry.n_views, geometry.center
    (180, 31.5)
    """

    angles: Array
    n_detectors: int
    detector_spacing: float
    center: float
    _divergent: ClassVar[bool] = False

    def __init__(
        self,
        angles: ArrayLike,
        n_detectors: int,
        detector_spacing: float = 1.0,
        center: float | None = None,
    ) -> None:
        self._start(angles, n_detectors, detector_spacing, center)

    def _vectors(self) -> Array:
        return self._circle(1.0, 0.0)

    def _pixel_size(self) -> float:
        return self.detector_spacing

    @property
    def _source_detector_bins(self) -> float:
        return np.inf


@dataclass(frozen=True, eq=False, init=False)
class FanBeam(CircularScan):
    """A fan-beam scan on a flat detector, with the source at ``source_origin * (sin, -cos)``.

    Parameters
    ----------
    angles : (views,) array_like
        In radians, in any order and spacing.
    n_detectors : int
        The number of detector bins.
    source_origin, origin_detector : float
        The distances from the source to the rotation axis, and from there to the detector.
    detector_spacing : float
        The width of a bin on the detector itself, in the same unit.
    center : float, optional
        The 0-based detector index on which the axis falls; ``(n_detectors - 1) / 2`` by default.

    Examples
    --------
    >>> import numpy as np, fastel
    >>> angles = np.deg2rad(np.arange(360))
    >>> geometry = fastel.FanBeam(angles, 64, source_origin=200, origin_detector=200)
    >>> fastel.Projector(geometry).pixel_size  # a bin, as seen at the axis
    0.5
    """

    angles: Array
    n_detectors: int
    source_origin: float
    origin_detector: float
    detector_spacing: float
    center: float
    _divergent: ClassVar[bool] = True

    def __init__(
        self,
        angles: ArrayLike,
        n_detectors: int,
        source_origin: float,
        origin_detector: float,
        detector_spacing: float = 1.0,
        center: float | None = None,
    ) -> None:
        self._start(angles, n_detectors, detector_spacing, center)
        self._set(
            source_origin=_checks.positive("source_origin", source_origin),
            origin_detector=_checks.number("origin_detector", origin_detector, minimum=0),
        )

    def _vectors(self) -> Array:
        return self._circle(self.source_origin, self.origin_detector)

    def _pixel_size(self) -> float:
        source_detector = self.source_origin + self.origin_detector
        return self.detector_spacing * self.source_origin / source_detector

    @property
    def _source_detector_bins(self) -> float:
        """The distance from the source to the detector, in bins."""
        return (self.source_origin + self.origin_detector) / self.detector_spacing


@dataclass(frozen=True, eq=False, init=False)
class _VectorScan(Geometry):
    vectors: Array
    n_detectors: int

    def __init__(self, vectors: ArrayLike, n_detectors: int) -> None:
        rows = _checks.real_array("vectors", vectors).copy()
        if rows.ndim != 2 or rows.shape[1] != 6:
            raise ValueError(f"vectors must have shape (views, 6), not {rows.shape}")
        first, middle, step = np.split(rows, 3, axis=1)
        flat = cross(middle - first if self._divergent else first, step) == 0
        if flat.any():
            raise ValueError(
                f"vectors: in view {flat.argmax()} the rays do not cross the detector, "
                f"as a vector is zero or they run along it"
            )
        count = _checks.integer("n_detectors", n_detectors, maximum=_checks.MAX_SIDE)
        self._set(vectors=rows, n_detectors=count)

    def _vectors(self) -> Array:
        return self.vectors

    def _subset(self, views: Array) -> Self:
        return copy.copy(self)._set(vectors=self.vectors[views].copy())

    def _binned(self, factor: int) -> Self:
        first, middle, step = np.split(self.vectors, 3, axis=1)
        bins, dropped = divmod(self.n_detectors, factor)
        return type(self)(np.hstack([first, middle - step * dropped / 2, step * factor]), bins)


class ParallelVectors(_VectorScan):
    """A parallel-beam scan given view by view, as ASTRA's ``parallel_vec``.

    Parameters
    ----------
    vectors : (views, 6) array_like
        The x and y of the ray direction, of the detector's middle, and of the step to the next bin.
    n_detectors : int
        The number of detector bins.

    Examples
    --------
    >>> import fastel
    >>> upwards, rightwards = [0, 1, 0, 0, 1, 0], [1, 0, 0, 0, 0, 1]
    >>> fastel.Projector(fastel.ParallelVectors([upwards, rightwards], 8)).sinogram_shape
    (2, 8)
    """

    _divergent: ClassVar[bool] = False


class FanVectors(_VectorScan):
    """A fan-beam scan given view by view, as ASTRA's ``fanflat_vec``.

    Parameters
    ----------
    vectors : (views, 6) array_like
        The x and y of the source, of the detector's middle, and of the step to the next bin.
    n_detectors : int
        The number of detector bins.

    Examples
    --------
    >>> import fastel
    >>> geometry = fastel.FanVectors([[0, -30, 0, 10, 1, 0]], 8)  # the source is below
    >>> fastel.Projector(geometry).pixel_size
    0.75
    """

    _divergent: ClassVar[bool] = True
