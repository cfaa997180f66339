"""Arrays in files, read a part at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, reading

Box = tuple[slice, ...]
Voxel = tuple[float, float, float]
"""The distances between slices, rows and columns, in mm."""

FRAME_BY_FRAME = "views,rows,columns"


@dataclass(frozen=True, eq=False)
class Stored:
    """An array in a file. It holds no open handle, so it can be sent to another process."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]
    unit: str = field(default="", kw_only=True)
    axes: str = field(default="", kw_only=True)  # the order that the file declares
    chunks: tuple[int, ...] | None = field(default=None, kw_only=True)  # what is decoded at once
    # Whether the file declares that its rows, and its columns, are in reverse.
    mirrored: tuple[bool, bool] = field(default=(False, False), kw_only=True)
    voxel: Voxel | None = field(default=None, kw_only=True)  # as a viewer would show it
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    def read(self, box: Box) -> Array:
        """Return a part, given one forward slice for each axis."""
        raise NotImplementedError

    def whole(self) -> Array:
        """Return all of it."""
        return self.read((slice(None),) * len(self.shape))

    def verify(self) -> list[Path]:
        """Make sure that it can be read, and return every file that holds a part of it."""
        return [self.path]

    def identity(self) -> Iterator[bytes]:
        """What tells it from others of its name, beyond the sizes and times of its files."""
        yield ascii((self.shape, self.dtype.str)).encode()

    def check_numeric(self) -> None:
        """Refuse an array that cannot hold frames."""
        where = self.name if self.name == self.path.name else f"{self.name} in {self.path}"
        if self.dtype.kind not in "biuf":
            raise ScanError(f"{where} holds {self.dtype}, not real numbers")
        if not self.size:
            raise ScanError(f"{where} is empty: its shape is {self.shape}")


@dataclass(frozen=True, eq=False)
class InMemory(Stored):
    """An array of a format that can only be decoded whole."""

    values: Array

    @classmethod
    def of(cls, path: Path, name: str, values: Array) -> InMemory:
        """Wrap decoded values."""
        return cls(path, name, values.shape, values.dtype, values)

    def read(self, box: Box) -> Array:
        return np.array(self.values[box])

    def identity(self) -> Iterator[bytes]:
        return (part.tobytes() for part in np.atleast_2d(self.values))


@dataclass(frozen=True, eq=False)
class Raw(Stored):
    """Values laid out plainly after a header."""

    offset: int
    order: Literal["C", "F"] = "C"

    def read(self, box: Box) -> Array:
        with reading(self.path, "an array"):
            mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
            return np.array(mapped[box])


@dataclass(frozen=True, eq=False)
class Unreadable(Stored):
    """A name without values, such as a broken link. It matters only if the scan needs it."""

    fault: str

    @classmethod
    def of(cls, path: Path, name: str, fault: str) -> Unreadable:
        """Keep the message for whoever asks for the values."""
        return cls(path, name, (), np.dtype(float), fault)

    def read(self, box: Box) -> Array:
        raise ScanError(self.fault)

    def verify(self) -> list[Path]:
        raise ScanError(self.fault)
