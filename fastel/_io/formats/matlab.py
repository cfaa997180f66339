"""MATLAB files of version 5, and of version 7.3, which is HDF5."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from fastel._io.catalogue import Catalogue
from fastel._io.errors import reading
from fastel._io.formats.named import identify
from fastel._io.formats.numpy_files import collect
from fastel._io.found import Choices, Format, Found

_LONGEST_SETTING = 256  # characters; longer texts are not read


def _read(path: Path, choices: Choices) -> Found:
    with path.open("rb") as file:
        is_hdf5 = file.read(516).endswith(b"\x89HDF")
    if is_hdf5:
        return identify("MATLAB v7.3", _from_hdf5(path), choices.dataset)
    from scipy.io import loadmat

    catalogue = Catalogue(path, {})
    with reading(path, "a MATLAB file"), path.open("rb") as file:
        for name, value in loadmat(file).items():
            collect(catalogue, name, value)
    return identify("MATLAB", catalogue, choices.dataset)


def _from_hdf5(path: Path) -> Catalogue:
    from fastel._io import hdf5

    catalogue = Catalogue(path, {})
    for name, item in hdf5.catalogue(path).arrays.items():
        if not isinstance(item, hdf5.Dataset) or name.startswith("/#"):
            continue
        if not item.is_text:
            chunks = item.chunks and item.chunks[::-1]
            catalogue.arrays[name] = replace(
                item, shape=item.shape[::-1], chunks=chunks, reverse=True
            )
        elif item.size <= _LONGEST_SETTING:
            catalogue.texts[name] = (
                item.whole().astype("<u2").tobytes().decode("utf-16-le", "replace")
            )
    return catalogue


FORMAT = Format("MATLAB", lambda path, start: start.startswith(b"MATLAB"), _read)
