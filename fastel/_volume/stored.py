"""Reading a stored volume."""

from __future__ import annotations

import operator
import os
from types import EllipsisType

import numpy as np
from numpy.typing import DTypeLike

from fastel._checks import Array
from fastel._volume.formats import FORMAT, FORMAT_VERSION, Header, Store, store_for
from fastel._volume.output import partial_folder

Index = int | slice | list[int] | Array | EllipsisType | None


class Volume:
    """A stored reconstruction, read only as far as it is indexed. `open_volume` makes one.

    Attributes
    ----------
    shape : tuple of int
        ``(slices, rows, columns)``, or ``(rows, columns)`` for a single image.
    dtype : numpy.dtype
    header : dict
        The pixel size, its unit, the parameters used and the format's version.
    """

    def __init__(self, store: Store, header: Header) -> None:
        self._store = store
        self.header = header
        self.shape = tuple(header["shape"])
        self.ndim = len(self.shape)
        self.dtype = np.dtype(header["dtype"])

    def __repr__(self) -> str:
        return f"<fastel volume {self.shape} {self.dtype} at {str(self._store.path)!r}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        whole = self._store.read(0, len(self) if self.ndim == 3 else 1)
        return np.asarray(whole.reshape(self.shape), dtype)

    def __getitem__(self, key: Index | tuple[Index, ...]) -> Array:
        first, *rest = (key or (...,)) if isinstance(key, tuple) else (key,)
        if self.ndim == 2 or not isinstance(first, slice | int | np.integer):
            return np.asarray(self)[key]
        if not isinstance(first, slice):
            index = range(len(self))[operator.index(first)]
            return self._store.read(index, index + 1).reshape(self.shape[1:])[tuple(rest)]
        indices = range(len(self))[first]
        shape = np.broadcast_to(0, self.shape[1:])[tuple(rest)].shape
        out = np.empty((len(indices), *shape), self.dtype)
        for position, index in enumerate(indices):
            out[position] = self[(index, *rest)]
        return out


def open_volume(path: str | os.PathLike[str]) -> Volume:
    """Open what `reconstruct_volume` or ``fastel reconstruct`` wrote, in any of their formats.

    Parameters
    ----------
    path : path-like

    Returns
    -------
    Volume
        Index it as an array. It has ``shape``, ``dtype`` and a ``header`` dict.
    """
    store = store_for(path)
    if not store.path.exists() or store.path.parent.parent.suffix == ".partial":
        if store.path.exists() or partial_folder(store.path).exists():
            raise FileNotFoundError(f"{path} is unfinished: repeat its command to resume it")
        raise FileNotFoundError(f"{path} does not exist")
    try:
        header = store.header()
        name, version = header["format"], header["format_version"]
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError):
        name = None
    if name != FORMAT:
        raise ValueError(f"{path} is not a volume that fastel wrote, or has lost its header")
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}, which needs a newer fastel")
    return Volume(store, header)
