"""A scan, and the lazy arrays that hold its frames."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fastel._checks import Array

Box = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Stored:
    """An array in a file. It holds no open handle, so it can be sent to another process."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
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


class LazyFrames:
    """Frames of shape (frames, rows, columns), read when indexed or passed to `numpy.asarray`."""

    ndim = 3

    def __init__(
        self, stored: Stored, order: Sequence[int | None], index: Array | None = None
    ) -> None:
        # `order` gives the stored axis of frames, rows and columns; None where there is none.
        self._stored, self._order = stored, tuple(order)
        frames, rows, columns = (1 if axis is None else stored.shape[axis] for axis in order)
        self._index = np.arange(frames) if index is None else index
        self.shape = (len(self._index), rows, columns)
        self.dtype = stored.dtype.newbyteorder("=")

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<frames {self.shape} {self.dtype} in {self._stored.path.name}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Any) -> Any:
        parts = list(key) if isinstance(key, tuple) else [key]
        for at, part in enumerate(parts):
            if part is Ellipsis:
                parts[at : at + 1] = [slice(None)] * (4 - len(parts))
                break
        if len(parts) > 3 or any(part is None for part in parts):
            raise IndexError("frames take at most three indices: frames, rows and columns")
        parts += [slice(None)] * (3 - len(parts))
        wanted, rest = zip(*map(_split, parts, self.shape), strict=True)
        if min(map(len, wanted)) == 0:
            return np.empty(tuple(map(len, wanted)), self.dtype)[rest]
        return self._read(self._index[wanted[0]], wanted[1], wanted[2])[rest]

    def _select(self, frames: Any) -> LazyFrames:
        return LazyFrames(self._stored, self._order, self._index[frames])

    def _chunk(self) -> tuple[int, int] | None:
        """The frames and rows that are decoded together, if there are any."""
        chunks = self._stored.chunks
        if chunks is None:
            return None
        frames, rows = (1 if axis is None else chunks[axis] for axis in self._order[:2])
        return frames, rows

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


def _split(key: Any, size: int) -> tuple[Array, Any]:
    """The ascending indices to read, and the key that then gives what NumPy would."""
    if isinstance(key, slice):
        step = -1 if (key.step or 1) < 0 else 1
        return np.arange(size)[key][::step], slice(None, None, step)
    if np.ndim(key) == 0:
        return np.arange(size)[[operator.index(key)]], 0
    picked = np.arange(size)[key]
    wanted = np.unique(picked)
    return wanted, np.searchsorted(wanted, picked)


def _cover(index: Array) -> tuple[slice, Any]:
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


@dataclass(frozen=True, eq=False)
class Scan:
    """A scan as `load` found it. Frames stay on disk until they are indexed.

    Attributes
    ----------
    projections : (views, rows, columns) lazy array
        As stored, not corrected. A single sinogram has one row.
    flats, darks : (frames, rows, columns) lazy array or None
        Frames with the beam and no object, and with no beam.
    angles : (views,) ndarray or None
        In radians. None if neither the file nor the caller gave them.
    flat_views : (frames,) ndarray or None
        For each flat, how many projections were taken before it, where the file tells.
    mask, background : (views, rows, columns) lazy array or None
        Of emission data: the bins that measure, and the measured randoms.
    positions : (columns,) ndarray or None
        The distance of each bin from the axis, where the file lists them.
    pixel_size, unit : float or None, str or None
        The width of a detector pixel and its unit, such as ``"um"``.
    format : str
        The kind of file.
    files : tuple of Path
        Every file that holds a part of the scan.
    notes : tuple of str
        What was worked out or assumed.
    """

    projections: LazyFrames
    flats: LazyFrames | None
    darks: LazyFrames | None
    angles: Array | None
    flat_views: Array | None
    mask: LazyFrames | None
    background: LazyFrames | None
    positions: Array | None
    pixel_size: float | None
    unit: str | None
    format: str
    files: tuple[Path, ...] = field(repr=False)
    notes: tuple[str, ...]
    _emission: bool = field(default=False, repr=False)  # the file names its data as such


@dataclass
class Found:
    """What a reader finds in a file, before the axes and angles are settled."""

    format: str
    data: Stored
    parts: dict[str, Stored] = field(default_factory=dict)  # by role: "flats", "angles" ...
    loose: dict[str, list[Path]] = field(default_factory=dict)  # flats and darks found nearby
    catalogue: dict[str, Stored] = field(default_factory=dict)  # all that can be named
    keys: Array | None = None  # NXtomo's role of each frame
    pixel_size: float | None = None
    unit: str | None = None
    default_angles: str | Path | None = None
    any_order: bool = False  # the format has no custom for the order of three axes
    gap: str = ""  # a hole in the numbering of a series of files
    notes: list[str] = field(default_factory=list)
