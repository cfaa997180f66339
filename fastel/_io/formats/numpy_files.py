"""NumPy's .npy and .npz. Pickled objects are never loaded."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from fastel._io.catalogue import Catalogue
from fastel._io.errors import ScanError, reading
from fastel._io.formats.named import identify
from fastel._io.found import Choices, Format, Found
from fastel._io.stored import InMemory, Raw, Unreadable


def _read_array(path: Path, choices: Choices) -> Found:
    with reading(path, "a NumPy array"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    data = Raw(
        path, path.name, array.shape, array.dtype, array.offset, "F" if np.isfortran(array) else "C"
    )
    return Found("NumPy", data, any_order=True)


def _read_archive(path: Path, choices: Choices) -> Found:
    catalogue = Catalogue(path, {})
    with reading(path, "a NumPy archive"), path.open("rb") as file, np.load(file) as archive:
        for name in archive.files:
            try:
                with reading(path, f"a NumPy archive, at its array {name}"):
                    collect(catalogue, name, archive[name])
            except ScanError as error:
                if "allow_pickle" not in str(error):
                    catalogue.arrays[name] = Unreadable.of(path, name, str(error))
    return identify("NumPy archive", catalogue, choices.dataset)


def collect(catalogue: Catalogue, name: str, value: object) -> None:
    """Add an array or a text, or the fields of a structure."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "biuf":
        catalogue.arrays[name] = InMemory.of(catalogue.path, name, value)
    elif value.dtype.kind == "U" and value.size == 1:
        catalogue.texts[name] = value.item()
    elif value.dtype.names and value.size == 1:
        for key in value.dtype.names:
            collect(catalogue, f"{name}/{key}", value.flat[0][key])


def _is_archive(path: Path, start: bytes) -> bool:
    return start.startswith(b"PK\x03\x04") and (b".npy" in start or path.suffix.lower() == ".npz")


ARRAY = Format(".npy", lambda path, start: start.startswith(b"\x93NUMPY"), _read_array)
ARCHIVE = Format(".npz", _is_archive, _read_archive)
