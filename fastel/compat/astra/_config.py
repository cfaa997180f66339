"""Reading ASTRA's configurations and geometries, so that no entry goes unnoticed."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastel._checks import Array
from fastel.compat.astra.log import AstraError, NotSupported, caution

Entries: TypeAlias = dict[str, Any]
"""One of ASTRA's dictionaries. Scripts put anything in them, and index into what they get back."""

_DICTIONARY = (dict, Mapping)  # the first is far quicker to test for
_OPTION_KEYS = ("option", "options", "Option", "Options")
_TRUTH = {"yes": True, "true": True, "on": True, "1": True}
_TRUTH |= {"no": False, "false": False, "off": False, "0": False}


class Config:
    """A dictionary's fields and options. Reading one removes it, so the rest can be reported."""

    def __init__(self, owner: str, entries: object) -> None:
        if not isinstance(entries, _DICTIONARY):
            raise AstraError(f"{owner} must be a dictionary, not {type(entries).__name__}")
        self.owner = owner
        self.fields: dict[str, object] = dict(entries)
        self.options: dict[str, object] = {}
        for key in _OPTION_KEYS:
            if options := self.fields.pop(key, None):
                if not isinstance(options, _DICTIONARY):
                    raise self.error(f"{key} must be a dictionary")
                self.options.update(options)

    def error(self, problem: str) -> AstraError:
        return AstraError(f"Configuration error in {self.owner}: {problem}")

    def field(self, name: str) -> object:
        if name not in self.fields:
            raise self.error(f"{name} is missing")
        return self.fields.pop(name)

    def number(self, name: str, default: float | None = None) -> float:
        """An option if it has a default, else a field."""
        value = self.field(name) if default is None else self.options.pop(name, default)
        try:
            number = float(value if isinstance(value, (int, float)) else np.asarray(value).item())
        except (TypeError, ValueError):
            number = math.nan
        if math.isnan(number):
            raise self.error(f"{name} must be a number, not {value!r}")
        return number

    def count(self, name: str, default: int | None = None) -> int:
        if type(given := self.fields.get(name)) is int and given > 0 and default is None:
            del self.fields[name]
            return given
        value = self.number(name, default)
        if value < 1 or not value.is_integer():
            raise self.error(f"{name} must be a positive integer, not {value:g}")
        return int(value)

    def id(self, name: str) -> int:
        """A field that refers to an object."""
        return int(self.number(name))

    def optional_id(self, name: str | None) -> int | None:
        """An option that refers to an object."""
        if name is None or self.options.get(name) is None:
            return None
        return int(self.number(name, 0))

    def array(self, name: str) -> Array:
        """A copy of a field, in float64."""
        values = np.array(self.field(name), np.float64, order="C")
        if values.size == 0 or np.count_nonzero(np.isfinite(values)) < values.size:
            raise self.error(f"{name} must be finite and not empty")
        return values

    def flag(self, name: str) -> bool:
        value = self.options.pop(name, False)
        if str(value).lower() not in _TRUTH:
            raise self.error(f"{name} must be true or false, not {value!r}")
        return _TRUTH[str(value).lower()]

    def report_unused(self) -> None:
        """Warn, where ASTRA writes to its log: a script that runs there must run here."""
        if self.fields or self.options:
            unused = [*self.fields, *self.options]
            caution(f"{self.owner}: unused configuration options: {', '.join(map(str, unused))}")


# What goes with running the CUDA names on the CPU.


_warned_under: object = None


class Sampling(NamedTuple):
    """The rays along each side of a detector pixel, and the points along each side of a voxel."""

    rays: int = 1
    points: int = 1


SINGLE = Sampling()


def read_sampling(config: Config, default: Sampling = SINGLE) -> Sampling:
    """Read the options that CUDA projectors and algorithms share."""
    for name in ("GPUindex", "GPUIndex"):
        config.options.pop(name, None)  # `warn_once` covers it
    points = config.count("PixelSuperSampling", config.count("VoxelSuperSampling", default.points))
    return Sampling(config.count("DetectorSuperSampling", default.rays), points)


def warn_once() -> None:
    """As with Python's own rule, a ``catch_warnings`` block has its own count."""
    global _warned_under
    if _warned_under is warnings.filters:
        return
    _warned_under = warnings.filters
    caution(
        "ASTRA's CUDA projectors and algorithms run on the CPU in fastel: values differ slightly "
        "from a GPU's, and the choice of GPU has no effect"
    )


# ASTRA's geometry dictionaries, checked and frozen.


_LINE = ("DetectorWidth", "DetectorCount", "ProjectionAngles")
_COUNTS = ("DetectorRowCount", "DetectorColCount")
_PANEL = ("DetectorSpacingX", "DetectorSpacingY", *_COUNTS, "ProjectionAngles")
_DISTANCES = ("DistanceOriginSource", "DistanceOriginDetector")
FIELDS = {
    "parallel": _LINE,
    "fanflat": (*_LINE, *_DISTANCES),
    "parallel_vec": ("DetectorCount", "Vectors"),
    "fanflat_vec": ("DetectorCount", "Vectors"),
    "sparse_matrix": (*_LINE, "MatrixID"),
    "parallel3d": _PANEL,
    "cone": (*_PANEL, *_DISTANCES),
    "parallel3d_vec": (*_COUNTS, "Vectors"),
    "cone_vec": (*_COUNTS, "Vectors"),
}
"""The entries of each projection geometry, in the order of ``create_proj_geom``'s arguments."""

GRID = ("GridSliceCount", "GridRowCount", "GridColCount")
WINDOW = tuple(f"Window{end}{axis}" for axis in "XYZ" for end in ("Min", "Max"))
_AXES = list(zip(GRID[::-1], WINDOW[::2], WINDOW[1::2], strict=True))


def fields_of(kind: object) -> tuple[str, ...]:
    """The entries of a kind of projection geometry, if it is supported."""
    if not isinstance(kind, str) or kind not in FIELDS:
        raise NotSupported(f"The projection geometry {kind!r}", f"use one of {', '.join(FIELDS)}")
    return FIELDS[kind]


def vector_length(kind: str) -> int:
    """How many numbers describe a view."""
    return 6 if "DetectorCount" in FIELDS[kind] else 12


def centred_window(shape: Sequence[int]) -> dict[str, float]:
    """The window of unit pixels about the origin."""
    halves = [side / 2 for side in shape[::-1]]
    return dict(zip(WINDOW, [end for half in halves for end in (-half, half)], strict=False))


class VolGeom(NamedTuple):
    """A grid of pixels or voxels. Its shape is in the array's order, and the rest is x, y, z."""

    shape: tuple[int, ...]
    window: tuple[float, ...]
    pixel: tuple[float, ...]

    @classmethod
    def read(cls, geometry: object) -> VolGeom:
        config = Config("the volume geometry", geometry)
        shape: tuple[int, ...] = ()
        window: tuple[float, ...] = ()
        pixel: tuple[float, ...] = ()
        for count, low, high in _AXES[: 3 if GRID[0] in config.fields else 2]:
            side = config.count(count)
            ends = config.number(low, -side / 2), config.number(high, side / 2)
            if not 0 < ends[1] - ends[0] < math.inf:
                raise config.error(f"{low} and {high} must be finite, and the first the smaller")
            shape = side, *shape
            window += ends
            pixel += ((ends[1] - ends[0]) / side,)
        config.report_unused()
        return cls(shape, window, pixel)

    @property
    def centre(self) -> list[float]:
        return [(self.window[k] + self.window[k + 1]) / 2 for k in range(0, len(self.window), 2)]

    def finer(self, factor: int) -> VolGeom:
        shape = tuple(side * factor for side in self.shape)
        return VolGeom(shape, self.window, tuple(side / factor for side in self.pixel))

    def as_dict(self) -> Entries:
        grid = dict(zip(GRID[::-1], self.shape[::-1], strict=False))
        return {**grid, "options": dict(zip(WINDOW, self.window, strict=False))}


class ProjGeom:
    """A projection geometry. ``views`` holds its angles or vectors, and ``numbers`` the rest."""

    def __init__(self, kind: str, numbers: dict[str, float], views: Array) -> None:
        self.kind, self.numbers, self.views = kind, numbers, views
        self.divergent = kind.startswith(("fanflat", "cone"))
        self.shape: tuple[int, ...]
        if "DetectorCount" in numbers:
            self.shape = len(views), int(numbers["DetectorCount"])
        else:
            self.shape = int(numbers[_COUNTS[0]]), len(views), int(numbers[_COUNTS[1]])

    @classmethod
    def read(cls, geometry: object) -> ProjGeom:
        config = Config("the projection geometry", geometry)
        kind = str(config.field("type"))
        numbers: dict[str, float] = {}
        for name in fields_of(kind):
            if name == "ProjectionAngles":
                views = config.array(name).reshape(-1)
            elif name == "Vectors":
                views = config.array(name)
                if views.shape[1:] != (length := vector_length(kind),):
                    raise config.error(
                        f"{name} must have shape (views, {length}), not {views.shape}"
                    )
            elif name.endswith(("Count", "ID")):
                numbers[name] = config.count(name)
            else:
                numbers[name] = value = config.number(name)
                if not (-math.inf if name in _DISTANCES else 0) < value < math.inf:
                    wanted = "finite" if name in _DISTANCES else "positive and finite"
                    raise config.error(f"{name} must be {wanted}, not {value:g}")
        config.report_unused()
        return cls(kind, numbers, views)

    def vectors(self) -> Array:
        """A new (views, vectors, coordinates) array: the ray or source, the detector, u and v."""
        ndim, numbers = len(self.shape), self.numbers
        if self.views.ndim == 2:
            return self.views.reshape(-1, ndim + 1, ndim).copy()
        source, detector = numbers.get(_DISTANCES[0], 1.0), numbers.get(_DISTANCES[1], 0.0)
        width = numbers["DetectorWidth" if ndim == 2 else "DetectorSpacingX"]
        turned = np.exp(1j * self.views)[:, None] * (-1j * source, 1j * detector, width)
        plane = turned.view(float).reshape(-1, 3, 2)
        if ndim == 2:
            return plane
        vectors = np.pad(plane, ((0, 0), (0, 1), (0, 1)))
        vectors[:, 3, 2] = numbers["DetectorSpacingY"]
        return vectors

    def with_vectors(self, vectors: Array, factor: int = 1) -> ProjGeom:
        """A vector geometry of this beam, with ``factor`` times the detector's rows and columns."""
        kind = self.kind.removesuffix("_vec") + "_vec"
        counts = {name: self.numbers[name] * factor for name in fields_of(kind)[:-1]}
        return ProjGeom(kind, counts, vectors.reshape(len(vectors), -1))

    def finer(self, factor: int) -> ProjGeom:
        if factor == 1:
            return self
        vectors = self.vectors()
        vectors[:, 2:] /= factor
        return self.with_vectors(vectors, factor)

    def subset(self, views: Array) -> ProjGeom:
        return ProjGeom(self.kind, self.numbers, self.views[views])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ProjGeom) or (self.kind, self.numbers) != (
            other.kind,
            other.numbers,
        ):
            return False
        return np.array_equal(self.views, other.views)

    def as_dict(self) -> Entries:
        views = "Vectors" if self.views.ndim == 2 else "ProjectionAngles"
        return {"type": self.kind, **self.numbers, views: self.views.copy()}


def read_geometry(geometry: Entries) -> VolGeom | ProjGeom:
    """A geometry of either kind."""
    return VolGeom.read(geometry) if "GridRowCount" in geometry else ProjGeom.read(geometry)
