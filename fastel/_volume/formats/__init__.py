"""The stored formats. Each is laid out once and then filled slice by slice, by any process.

A new one is a module with a `Store`, and its line in `_BY_ENDING`.
"""

from __future__ import annotations

import os
from pathlib import Path

from fastel._volume.formats.base import FORMAT, FORMAT_VERSION, Header, Store
from fastel._volume.formats.hdf5 import Hdf5
from fastel._volume.formats.mrc import Mrc
from fastel._volume.formats.nifti import Nifti
from fastel._volume.formats.npy import Npy
from fastel._volume.formats.tiff import Tiff, TiffFolder
from fastel._volume.formats.zarr_stores import OmeZarr, Zarr

__all__ = ["FORMAT", "FORMAT_VERSION", "Header", "Store", "store_for"]

_BY_ENDING: tuple[tuple[type[Store], tuple[str, ...]], ...] = (  # the first that fits counts
    (Tiff, (".tif", ".tiff")),
    (Hdf5, (".h5", ".hdf5", ".hdf")),
    (Npy, (".npy",)),
    (Mrc, (".mrc", ".rec")),
    (Nifti, (".nii",)),
    (OmeZarr, (".ome.zarr",)),
    (Zarr, (".zarr",)),
)


def store_for(path: str | os.PathLike[str]) -> Store:
    """Return the store that a name asks for. Nothing on disk is touched."""
    name = os.fspath(path)
    target, last = Path(name).expanduser().resolve(), Path(name).name.lower()
    kind = next((kind for kind, endings in _BY_ENDING if last.endswith(endings)), None)
    if kind and (kind.is_folder or not name.endswith(("/", os.sep))):
        return kind(target)
    if name.endswith(("/", os.sep)) or not Path(name).suffix or target.is_dir():
        return TiffFolder(target)
    if last.endswith(".gz"):
        raise ValueError(
            f"{name} cannot be filled slice by slice: leave out .gz, and compress it after"
        )
    raise ValueError(
        f"cannot tell the format of {name}: end the name in "
        f"{', '.join(endings[0] for _, endings in _BY_ENDING)}, or in / for a folder of TIFF files"
    )
