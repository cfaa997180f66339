"""Arrays in files, read a part at a time."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fastel._checks import Array

Box = tuple[slice, ...]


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

    def read(self, box: Box) -> Array:
        """Return a part, given one forward slice for each axis."""
        raise NotImplementedError

    def whole(self) -> Array:
        """Return all of it."""
        return self.read((slice(None),) * len(self.shape))

    def verify(self) -> list[Path]:
        """Make sure that it can be read, and return every file that holds a part of it."""
        return [self.path]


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
