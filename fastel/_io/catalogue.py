"""The named arrays of a file that holds several."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path

from fastel._io.errors import ScanError, listed
from fastel._io.lengths import MILLIMETRES, length_unit
from fastel._io.stored import Stored


def leaf(name: str) -> str:
    """The last part of a dataset's name, in lower case."""
    return name.rsplit("/", 1)[-1].lower()


def group_of(name: str) -> str:
    """All but the last part of a dataset's name, with the slash."""
    return name[: name.rfind("/") + 1]


def unit_of(item: Stored) -> str | None:
    """The unit of a length, from its attribute or the end of its name."""
    return length_unit(item.unit or leaf(item.name).rsplit("_", 1)[-1])


def listing(items: list[Stored]) -> str:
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
    arrays: dict[str, Stored]
    texts: dict[str, str] = field(default_factory=dict)
    entry: str = ""  # the one that a NeXus file marks as its main one

    def get(self, *names: str) -> Stored | None:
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
