"""The input of a run: what is asked of it, arrays as one, and how a change in it is noticed."""

from __future__ import annotations

import dataclasses
import hashlib
import math
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array

if TYPE_CHECKING:
    import h5py

Slicing = slice | tuple[slice, ...]
_PIECE_BYTES = 2**20
# Stored chunks deeper than this many slices would be decoded by several of ours.
_DEEP = 16
Json: TypeAlias = "Mapping[str, Json] | Sequence[Json] | str | float | None"


class Stack(Protocol):
    """An array of three axes that may be on disk, and is read by slicing."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[np.generic]: ...

    def __getitem__(self, key: Slicing, /) -> Array: ...


class Frames(Protocol):
    """Picklable raw projections that are slow to read by rows: compressed, or a file for each."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(frames, rows, columns), cropped to what the job needs."""

    @property
    def dtype(self) -> np.dtype[np.generic]:
        """The type of what `read` returns."""

    @property
    def block(self) -> int:
        """How many successive frames are stored together and so decoded at once; usually 1."""

    def read(self, start: int, stop: int) -> Array:
        """Return frames ``start:stop``. The engine asks for each once, from several threads."""


class Source(Protocol):
    """A picklable stack of sinograms, ready to reconstruct.

    It holds absolute paths rather than open files, since a copy goes to each worker. A sinogram's
    values must not depend on which others are read with it. Any thread may read.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        """(slices or detector rows, views, detectors)."""

    def read(self, start: int, stop: int) -> tuple[Array, Array | None]:
        """Return the sinograms ``start:stop``, and weights of that shape or None."""

    def read_bytes(self, n_slices: int) -> int:
        """Return the peak memory of one `read` of so many sinograms, its result included."""

    def fingerprint(self) -> str:
        """Return text that changes whenever the input files or their preprocessing do.

        `describe_files` gives the files' part.
        """

    def frames(self) -> Frames | None:
        """Return the raw frames if each `read` would decode them all again, else None."""

    def with_frames(self, frames: Stack) -> Source:
        """Return the same source, reading its raw projections from a decoded copy.

        The copy is picklable, has the `shape` and `dtype` of ``self.frames()``, and gives
        (frames, rows, columns) arrays for ``frames[:, start:stop]``.
        """


def as_stack(name: str, given: ArrayLike | Stack) -> Stack:
    """Return an array-like that can go to another process without its pixels, if it is on disk."""
    sliceable = hasattr(given, "shape") and hasattr(given, "dtype")
    array = cast(Stack, given if sliceable else _checks.numeric(name, given))
    if np.dtype(array.dtype).kind not in "biuf":
        raise TypeError(f"{name} must be an array of real numbers, not of {array.dtype}")
    if len(array.shape) != 3:
        raise ValueError(f"{name} must have shape (slices, views, detectors), not {array.shape}")
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked values: fill them, and give them a weight of zero")
    if isinstance(array, np.memmap) and array.mode != "c" and os.path.isfile(array.filename or ""):
        return _Mapped(array)
    if "h5py" in sys.modules and isinstance(array, sys.modules["h5py"].Dataset):
        return _ReopenedDataset(array)
    return array


class _Mapped:
    """A memory map that is opened for each read, so that its pages do not pile up."""

    def __init__(self, array: np.memmap) -> None:
        root = array
        while isinstance(root.base, np.memmap):
            root = root.base
        self.filename = os.path.abspath(root.filename or "")
        self.shape, self.dtype, self._strides = array.shape, array.dtype, array.strides
        self._offset = root.offset + array.ctypes.data - root.ctypes.data
        self.chunks = (1, *self.shape[1:])
        if abs(self._strides[0]) < abs(self._strides[1]):
            self.chunks = (self.shape[0], 1, self.shape[2])

    def __getitem__(self, key: Slicing) -> Array:
        file = np.memmap(self.filename, mode="r")
        return np.ndarray(self.shape, self.dtype, file, self._offset, self._strides)[key].copy()


class _ReopenedDataset:
    """An HDF5 dataset that a worker opens again by its name."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self._name = dataset, dataset.name
        self.filename = os.path.abspath(dataset.file.filename)
        self.shape, self.dtype, self.chunks = dataset.shape, dataset.dtype, dataset.chunks
        cache = dataset.id.get_access_plist().get_chunk_cache()[1]
        self.cache_bytes = min(cache, dataset.nbytes) if dataset.chunks else 0

    def __getstate__(self) -> dict[str, object]:
        self._dataset.file.flush()
        return vars(self) | {"_dataset": None}

    def __getitem__(self, key: Slicing) -> Array:
        if self._dataset is not None:
            return self._dataset[key]
        import h5py
        import hdf5plugin  # noqa: F401

        with h5py.File(self.filename, "r", locking=False) as file:
            return file[self._name][key]


def _take(array: Stack, key: Slicing) -> Array:
    part = array[key]
    # A Dask array must not hand work back to the cluster that this task may be blocking.
    if hasattr(part, "dask") and hasattr(part, "compute"):
        part = part.compute(scheduler="sync")
    return np.asarray(part)


def _stored_chunk(array: Stack) -> tuple[int, int]:
    """Return the slices and the views that are decoded together."""
    shape = getattr(array, "chunksize", None) or getattr(array, "chunks", None) or (1, 1)
    return int(shape[0]), int(shape[1])


def _by_views(array: Stack) -> bool:
    slices, views = _stored_chunk(array)
    return slices > _DEEP and views < array.shape[1]


@dataclass(frozen=True)
class _ViewsOnDisk:
    """A stack seen as projections."""

    array: Stack

    @property
    def shape(self) -> tuple[int, int, int]:
        slices, views, detectors = self.array.shape
        return views, slices, detectors

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return np.dtype(self.array.dtype)

    @property
    def block(self) -> int:
        return _stored_chunk(self.array)[1]

    def read(self, start: int, stop: int) -> Array:
        return _take(self.array, np.s_[:, start:stop]).swapaxes(0, 1)


@dataclass(frozen=True)
class ArraySource:
    """Sinograms, and perhaps weights of the same shape, that `as_stack` has passed."""

    sinograms: Stack
    weights: Stack | None = None
    decoded: Stack | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sinograms.shape

    def _arrays(self) -> dict[str, Stack]:
        arrays = {"sinograms": self.sinograms, "weights": self.weights}
        return {name: array for name, array in arrays.items() if array is not None}

    def files(self) -> list[str]:
        """Return the files and folders that the arrays are known to come from."""
        arrays = self._arrays().values()
        names = [getattr(array, "filename", None) for array in arrays]
        names += [getattr(getattr(array, "store", None), "root", None) for array in arrays]
        return [os.fspath(name) for name in names if name]

    def read(self, start: int, stop: int) -> tuple[Array, Array | None]:
        rows = slice(start, stop)
        weights = None if self.weights is None else _take(self.weights, rows)
        if self.decoded is not None:
            return self.decoded[:, rows].swapaxes(0, 1), weights
        return _take(self.sinograms, rows), weights

    def read_bytes(self, n_slices: int) -> int:
        total = 0
        for array in self._arrays().values():
            slices, views = _stored_chunk(array)
            values = (2 * n_slices * array.shape[1] + 2 * slices * views) * array.shape[2]
            total += values * np.dtype(array.dtype).itemsize + getattr(array, "cache_bytes", 0)
        return total

    def fingerprint(self) -> str:
        """Return a digest of the values themselves: an array has no time of last change."""
        digest = hashlib.sha256()
        for name, array in self._arrays().items():
            digest.update(f"{name}{array.shape}{array.dtype}".encode())
            axis = int(_by_views(array))
            stored = _stored_chunk(array)[axis]
            layer = math.prod(array.shape) // array.shape[axis] * np.dtype(array.dtype).itemsize
            step = stored * max(1, _PIECE_BYTES // (stored * layer))
            for start in range(0, array.shape[axis], step):
                piece = _take(array, (slice(None),) * axis + (slice(start, start + step),))
                digest.update(np.ascontiguousarray(piece.swapaxes(0, axis)).data)
        return digest.hexdigest()

    def frames(self) -> _ViewsOnDisk | None:
        return _ViewsOnDisk(self.sinograms) if _by_views(self.sinograms) else None

    def with_frames(self, frames: Stack) -> ArraySource:
        return dataclasses.replace(self, decoded=frames)


def describe_files(paths: Iterable[str | os.PathLike[str]]) -> str:
    """Return a digest of the files' names, sizes and times of last change."""
    digest = hashlib.sha256()
    for path in map(Path, paths):
        status = path.stat()
        digest.update(ascii((path.name, status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def describe(value: object, depth: int = 8) -> Json:
    """Return plain JSON data that is the same in every process. An array gives its digest."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike | np.dtype):
        return str(value)
    if isinstance(value, np.ndarray):
        digest = hashlib.sha256()
        for part in value if value.ndim > 2 else [value]:
            digest.update(part.tobytes())
        return {"shape": list(value.shape), "dtype": str(value.dtype), "sha256": digest.hexdigest()}
    name = getattr(value, "__qualname__", type(value).__qualname__)
    if depth == 0 or hasattr(value, "__qualname__"):  # a cycle; a function or a class
        return name
    if isinstance(value, Mapping):
        return {str(key): describe(item, depth - 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item, depth - 1) for item in value]
    if isinstance(value, range | slice):
        return describe({"start": value.start, "stop": value.stop, "step": value.step})
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    else:
        names = [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]
    return describe({"type": name} | {key: getattr(value, key, None) for key in names}, depth)


def differences(old: Json, new: Json, name: str = "") -> list[str]:
    """Return a phrase for each way in which two descriptions differ."""
    if old == new:
        return []
    if not (isinstance(old, dict) and isinstance(new, dict)):
        phrase = f"{name} was {old!r} and is now {new!r}"
        return [phrase if len(phrase) < 80 else f"the {name} changed"]
    if "sha256" in old:
        return [f"the {name} changed"]
    return [text for key in old | new for text in differences(old.get(key), new.get(key), key)]
