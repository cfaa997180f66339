"""Arrays in files, and stacks of frames that stay there until they are indexed."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import EllipsisType
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from fastel._checks import Array
from fastel._io.errors import ScanError, reading

Box = tuple[slice, ...]
Voxel = tuple[float, float, float]
"""The distances between slices, rows and columns, in mm."""

FRAME_BY_FRAME = "views,rows,columns"
FrameIndex = int | np.integer | slice | Sequence[int] | Array | EllipsisType


@dataclass(frozen=True, eq=False)
class StoredArray:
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
class InMemory(StoredArray):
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
class Raw(StoredArray):
    """Values laid out plainly after a header."""

    offset: int
    order: Literal["C", "F"] = "C"

    def read(self, box: Box) -> Array:
        with reading(self.path, "an array"):
            mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
            return np.array(mapped[box])


@dataclass(frozen=True, eq=False)
class Unreadable(StoredArray):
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


class LazyFrames:
    """Frames of shape (frames, rows, columns), read when indexed or passed to `numpy.asarray`."""

    ndim = 3

    def __init__(
        self,
        stored: StoredArray,
        order: Sequence[int | None],
        index: Array | None = None,
        mirrored: tuple[bool, bool] = (False, False),
    ) -> None:
        # `order` gives the stored axis of frames, rows and columns; None where there is none.
        self._stored, self._order, self._mirrored = stored, tuple(order), mirrored
        frames, rows, columns = (1 if axis is None else stored.shape[axis] for axis in order)
        self._index = np.arange(frames) if index is None else index
        self.shape = (len(self._index), rows, columns)
        self.dtype = stored.dtype.newbyteorder("=")

    @classmethod
    def of(cls, values: Array) -> LazyFrames:
        """Wrap an array of shape (frames, rows, columns)."""
        return cls(InMemory.of(Path("memory"), "the array", values), (0, 1, 2))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<frames {self.shape} {self.dtype} in {self._stored.path.name}>"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: FrameIndex | tuple[FrameIndex, ...]) -> Array:
        parts: list[FrameIndex] = list(key) if isinstance(key, tuple) else [key]
        for at, part in enumerate(parts):
            if part is Ellipsis:
                parts[at : at + 1] = [slice(None)] * (4 - len(parts))
                break
        if len(parts) > 3 or any(part is None for part in parts):
            raise IndexError("frames take at most three indices: frames, rows and columns")
        parts += [slice(None)] * (3 - len(parts))
        wanted, rest = zip(*map(_split, parts, self.shape, (False, *self._mirrored)), strict=True)
        if min(map(len, wanted)) == 0:
            return np.empty(tuple(map(len, wanted)), self.dtype)[rest]
        return self._read(self._index[wanted[0]], wanted[1], wanted[2])[rest]

    def select(self, frames: Array | slice) -> LazyFrames:
        """Some of the frames, still unread."""
        return LazyFrames(self._stored, self._order, self._index[frames], self._mirrored)

    def transposed(self) -> LazyFrames:
        """The same frames, with rows and columns exchanged."""
        frames, rows, columns = self._order
        return LazyFrames(self._stored, (frames, columns, rows), self._index, self._mirrored[::-1])

    def chunk(self) -> tuple[int, int] | None:
        """The frames and rows that are decoded together, if there are any."""
        chunks = self._stored.chunks
        if chunks is None:
            return None
        frames, rows = (1 if axis is None else chunks[axis] for axis in self._order[:2])
        return frames, rows

    def identity(self) -> str:
        """A digest of which values these are: their place in the files, or if held, themselves."""
        digest = hashlib.sha256(ascii((self._stored.name, self._order, self._mirrored)).encode())
        digest.update(self._index.astype(np.int64).tobytes())
        for part in self._stored.identity():
            digest.update(part)
        return digest.hexdigest()

    def _read(self, frames: Array, rows: Array, columns: Array) -> Array:
        out = np.empty((len(frames), len(rows), len(columns)), self.dtype)
        present = [axis for axis in self._order if axis is not None]
        absent = tuple(at for at, axis in enumerate(self._order) if axis is None)
        (down, keep_rows), (across, keep_columns) = _cover(rows), _cover(columns)
        for place, run in _runs(frames):
            by_axis = dict(zip(self._order, (run, down, across), strict=True))
            block = self._stored.read(tuple(by_axis[axis] for axis in sorted(present)))
            block = np.expand_dims(block.transpose(present), absent)
            out[place] = block[:, keep_rows][:, :, keep_columns]
        return out


def _split(key: FrameIndex, size: int, mirrored: bool) -> tuple[Array, int | slice | Array]:
    """The ascending indices to read, and the key that then gives what NumPy would."""
    picked = np.arange(size)[:: -1 if mirrored else 1][key]
    if isinstance(key, slice):
        step = -1 if len(picked) > 1 and picked[1] < picked[0] else 1
        return picked[::step], slice(None, None, step)
    if np.ndim(picked) == 0:
        return np.atleast_1d(picked), 0
    wanted = np.unique(picked)
    return wanted, np.searchsorted(wanted, picked)


def _cover(index: Array) -> tuple[slice, slice | Array]:
    """One slice that covers ascending indices, and their places within it."""
    step = max(1, int(np.gcd.reduce(np.diff(index))))
    places = (index - index[0]) // step
    exact = places[-1] == len(index) - 1
    return slice(int(index[0]), int(index[-1]) + 1, step), slice(None) if exact else places


def _runs(index: Array) -> list[tuple[slice, slice]]:
    """Evenly spaced runs of indices: where each lies in the list, and the slice that reads it."""
    steps = np.diff(index)
    step = int(steps[steps > 0].min()) if (steps > 0).any() else 1
    edges = [0, *(np.flatnonzero(steps != step) + 1), len(index)]
    return [
        (slice(start, stop), slice(int(index[start]), int(index[stop - 1]) + 1, step))
        for start, stop in itertools.pairwise(edges)
    ]
