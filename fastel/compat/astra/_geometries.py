"""ASTRA's geometry dictionaries, checked and frozen."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastel._checks import Array
from fastel.compat.astra._config import Config
from fastel.compat.astra.log import NotSupported

FIELDS = {
    "parallel": ("DetectorWidth", "DetectorCount", "ProjectionAngles"),
    "fanflat": (
        "DetectorWidth",
        "DetectorCount",
        "ProjectionAngles",
        "DistanceOriginSource",
        "DistanceOriginDetector",
    ),
    "parallel_vec": ("DetectorCount", "Vectors"),
    "fanflat_vec": ("DetectorCount", "Vectors"),
    "sparse_matrix": ("DetectorWidth", "DetectorCount", "ProjectionAngles", "MatrixID"),
}
"""The entries of each projection geometry, in the order of ``create_proj_geom``'s arguments."""

WINDOW = ("WindowMinX", "WindowMaxX", "WindowMinY", "WindowMaxY")


def fields_of(kind: Any) -> tuple[str, ...]:
    """The entries of a kind of projection geometry, if it is supported."""
    if kind not in FIELDS:
        raise NotSupported(f"The projection geometry {kind!r}", f"use one of {', '.join(FIELDS)}")
    return FIELDS[kind]


def centred_window(rows: int, columns: int) -> dict[str, float]:
    """The window of unit pixels about the origin."""
    return dict(zip(WINDOW, (-columns / 2, columns / 2, -rows / 2, rows / 2), strict=True))


def circle_vectors(geometry: Mapping[str, Any], angles: Array) -> Array:
    """The six numbers of each view of a ``parallel`` or ``fanflat`` geometry."""
    cos, sin = np.cos(angles), np.sin(angles)
    source = geometry.get("DistanceOriginSource", 1.0)
    detector, width = geometry.get("DistanceOriginDetector", 0.0), geometry["DetectorWidth"]
    columns = [sin * source, -cos * source, -sin * detector, cos * detector]
    return np.stack([*columns, cos * width, sin * width], axis=1).astype(np.float64)


class Volume:
    """A grid of pixels in a window."""

    def __init__(self, geometry: Mapping[str, Any]) -> None:
        config = Config("the volume geometry", geometry)
        if "GridSliceCount" in config.fields:
            raise NotSupported("A 3D volume geometry")
        self.shape = config.count("GridRowCount"), config.count("GridColCount")
        self.window = tuple(config.number(*entry) for entry in centred_window(*self.shape).items())
        left, right, bottom, top = self.window
        if not (np.isfinite(self.window).all() and left < right and bottom < top):
            raise config.error(f"the window {self.window} must be finite, with each minimum first")
        self.pixel = (right - left) / self.shape[1], (top - bottom) / self.shape[0]
        self.centre = (left + right) / 2, (bottom + top) / 2
        config.report_unused()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Volume) and vars(self) == vars(other)

    def as_dict(self) -> dict[str, Any]:
        window = dict(zip(WINDOW, self.window, strict=True))
        return {"GridColCount": self.shape[1], "GridRowCount": self.shape[0], "options": window}


class Scan:
    """A projection geometry."""

    def __init__(self, geometry: Mapping[str, Any]) -> None:
        config = Config("the projection geometry", geometry)
        self.kind = config.field("type")
        self.entries = {name: self._read(config, name) for name in fields_of(self.kind)}
        self.fan = self.kind.startswith("fanflat")
        views = self.entries["Vectors" if self.kind.endswith("_vec") else "ProjectionAngles"]
        self.shape = len(views), self.entries["DetectorCount"]
        config.report_unused()

    @staticmethod
    def _read(config: Config, name: str) -> Any:
        if name in ("DetectorCount", "MatrixID"):
            return config.count(name)
        if name in ("ProjectionAngles", "Vectors"):
            value: Any = np.array(config.field(name), np.float64)
            if name == "ProjectionAngles":
                value = value.reshape(-1)
            elif value.shape[1:] != (6,):
                raise config.error(f"Vectors must have shape (views, 6), not {value.shape}")
        else:
            value = config.number(name)
        if np.size(value) == 0 or not np.isfinite(value).all():
            raise config.error(f"{name} must be finite and not empty")
        if name == "DetectorWidth" and value <= 0:
            raise config.error(f"DetectorWidth must be positive, not {value:g}")
        return value

    def vectors(self) -> Array:
        """Six numbers for each view, from entries rounded to ASTRA's single precision."""
        if "Vectors" in self.entries:
            return self.entries["Vectors"].copy()
        rounded = {name: np.float32(value) for name, value in self.entries.items()}
        angles = np.asarray(rounded["ProjectionAngles"] % np.float32(2 * np.pi), np.float64)
        return circle_vectors(rounded, angles)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Scan) or self.kind != other.kind:
            return False
        return all(map(np.array_equal, self.entries.values(), other.entries.values()))

    def as_dict(self) -> dict[str, Any]:
        return {"type": self.kind, **copy.deepcopy(self.entries)}
