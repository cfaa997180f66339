"""What a format's reader is given, and what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from fastel._checks import Array
from fastel._io.errors import ScanError, listed
from fastel._io.frames import StoredArray, Voxel
from fastel._io.read.series import Numbering
from fastel._io.scan import MILLIMETRES, Setup, length_unit

PROJECTION, FLAT, DARK, UNUSED = range(4)  # NXtomo's keys


def leaf(name: str) -> str:
    """The last part of a dataset's name, in lower case."""
    return name.rsplit("/", 1)[-1].lower()


def group_of(name: str) -> str:
    """All but the last part of a dataset's name, with the slash."""
    return name[: name.rfind("/") + 1]


def unit_of(item: StoredArray) -> str | None:
    """The unit of a length, from its attribute or the end of its name."""
    return length_unit(item.unit or leaf(item.name).rsplit("_", 1)[-1])


def listing(items: list[StoredArray]) -> str:
    """The largest of some arrays, for a message."""
    largest = sorted(items, key=lambda item: -item.size)
    return listed(f"{item.name} {item.shape}" for item in largest) or "no numeric arrays"


@dataclass(frozen=True)
class Length:
    """A positive length, with its unit if the file gives one."""

    value: float
    unit: str | None

    def to(self, unit: str | None) -> float:
        """Its value in another unit; as it is, if either is unknown."""
        known = self.unit and unit and MILLIMETRES[self.unit] / MILLIMETRES[unit]
        return self.value * (known or 1.0)


@dataclass(frozen=True)
class Catalogue:
    """What a file holds, by full name. Fields of MATLAB's structures are ``name/field``."""

    path: Path
    arrays: dict[str, StoredArray]
    texts: dict[str, str] = field(default_factory=dict)
    entry: str = ""  # the one that a NeXus file marks as its main one

    def get(self, *names: str) -> StoredArray | None:
        """The first of these arrays that there is, with or without a leading slash."""
        spellings = (form for name in names for form in (name, "/" + name, name.lstrip("/")))
        return next((self.arrays[name] for name in spellings if name in self.arrays), None)

    def number(self, name: str) -> float | None:
        """The value of a setting, which may be repeated for each frame. None if it has no one."""
        item = self.get(name)
        if item is None or not item.size or sum(size > 1 for size in item.shape) > 1:
            return None
        try:
            values = item.whole().astype(float)
        except ScanError:
            return None
        first = float(values.flat[0])
        return first if math.isclose(values.min(), values.max(), rel_tol=1e-3) else None

    def length(self, *names: str, signed: bool = False) -> Length | None:
        """The first of these settings that is a length. A `signed` one may be negative."""
        for name in names:
            item, value = self.get(name), self.number(name)
            if item and value and math.isfinite(value) and (signed or value > 0):
                return Length(abs(value), unit_of(item))
        return None


@dataclass(frozen=True)
class Choices:
    """The user's options that tell a reader what to take."""

    dataset: str | None = None
    window: int | None = None
    sort_by: int | None = None


@dataclass(frozen=True)
class Listed:
    """Angles as their origin gives them: a list, or the two ends of a range in degrees."""

    values: Array
    origin: str
    unit: str | None = None
    is_range: bool = False
    certain: bool = False  # the unit is not in question


@dataclass(frozen=True)
class Guess:
    """Frames that are flats or darks by their name, until their contents confirm it."""

    source: StoredArray | list[Path]
    plain: bool = True  # the name says nothing else, unlike "white_oak"
    either: bool = False  # some instruments give this name to flats, and others to darks


def assigned(by_name: dict[str, Guess]) -> dict[str, Guess]:
    """Guesses by role. One whose name suits "either" gets the first role that is free."""
    guesses = {role: guess for role, guess in by_name.items() if role != "either"}
    free = [role for role in ("flats", "darks") if role not in guesses]
    if free and "either" in by_name:
        guesses[free[0]] = replace(by_name["either"], plain=False, either=True)
    return guesses


@dataclass
class Found:
    """What a reader finds in a file, before the axes and angles are settled."""

    format: str
    data: StoredArray
    parts: dict[str, StoredArray] = field(default_factory=dict)  # by role: "flats", "mask" ...
    guesses: dict[str, Guess] = field(default_factory=dict)  # by role
    angles: Listed | StoredArray | Path | None = None  # read only if the user gives none
    keys: Array | None = None  # the role of each frame, where one stack holds all
    flat_views: Array | None = None
    catalogue: Catalogue | None = None
    numbering: Numbering | None = None
    pixel_size: float | None = None
    unit: str | None = None
    setup: Setup = field(default_factory=Setup)
    any_order: bool = False  # the format has no custom for the order of three axes
    uneven: str = ""  # why the frames cannot be spread over a range of angles
    files: list[Path] = field(default_factory=list)  # beside those of the arrays, such as headers
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class AttenuationMap:
    """An image of attenuation, as (slices, rows, columns)."""

    values: Array
    voxel: Voxel | None = None
    per: str | None = None  # the unit of length that the values are per, if the file says
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Format:
    """A kind of file. `matches` is given the path and the first bytes."""

    name: str
    matches: Callable[[Path, bytes], bool]
    read: Callable[[Path, Choices], Found]
    # Whether a file that matches describes a scan, and so stands for the folder that it lies in.
    is_header: Callable[[Path], bool] | None = None
    read_several: Callable[[list[Path], Choices], Found] | None = None  # headers of one scan
    read_map: Callable[[Path], AttenuationMap] | None = (
        None  # where that is more than the only array
    )
