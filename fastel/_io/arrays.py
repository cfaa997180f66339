"""NumPy, MATLAB and MRC files."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, reading
from fastel._io.found import Found
from fastel._io.stored import Box, InMemory, Stored


@dataclass(frozen=True, eq=False)
class Raw(Stored):
    """Values laid out plainly after a header."""

    offset: int
    fortran: bool = False

    def read(self, box: Box) -> Array:
        order: Any = "F" if self.fortran else "C"
        with reading(self.path, "an array"):
            return np.array(
                np.memmap(self.path, self.dtype, "r", self.offset, self.shape, order)[box]
            )


def read_npy(path: Path) -> Found:
    """Open a .npy file. Pickled objects are never loaded."""
    with reading(path, "a NumPy array"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    fortran = not array.flags.c_contiguous
    data = Raw(path, path.name, array.shape, array.dtype, array.offset, fortran)
    return Found("NumPy", data, any_order=True)


def npz_catalogue(path: Path) -> dict[str, Stored]:
    """Return the numeric arrays of a .npz file."""
    found: dict[str, Stored] = {}
    with reading(path, "a NumPy archive"), path.open("rb") as file, np.load(file) as archive:
        for name in archive.files:
            try:
                _collect(found, path, name, archive[name])
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
    return found


def mat_catalogue(path: Path) -> dict[str, Stored]:
    """Return the numeric arrays of a MATLAB v5 file; fields of structures are ``name/field``."""
    from scipy.io import loadmat

    found: dict[str, Stored] = {}
    with reading(path, "a MATLAB file"), path.open("rb") as file:
        for name, value in loadmat(file).items():
            _collect(found, path, name, value)
    return found


def _collect(found: dict[str, Stored], path: Path, name: str, value: Any) -> None:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "biuf":
        found[name] = InMemory.of(path, name, value)
    elif value.dtype.names and value.size == 1:
        for key in value.dtype.names:
            _collect(found, path, f"{name}/{key}", value.flat[0][key])


def read_mrc(path: Path) -> Found:
    """Open an MRC tilt series, whose tilt axis runs along y."""
    import mrcfile

    with reading(path, "an MRC file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # older programs leave the MAP mark or machine stamp out
        with mrcfile.mmap(path, permissive=True) as file:
            if file.data is None:
                raise ValueError("its header does not match its size")
            header, spacing = file.header, float(file.voxel_size.x)
            data = Raw(path, path.name, file.data.shape, file.data.dtype, 1024 + int(header.nsymbt))
            swapped = (int(header.mapc), int(header.mapr)) == (2, 1)
            tilts = _header_tilts(file)
    if len(data.shape) == 3:
        data = replace(data, axes="theta:x:y" if swapped else "theta:y:x")
    found = Found("MRC", data)
    if np.isfinite(spacing) and spacing > 0:
        found.pixel_size, found.unit = spacing / 10, "nm"
    # A .tlt file holds the angles as refined by alignment, so it comes first.
    for suffix in (".tlt", ".rawtlt"):
        if path.with_suffix(suffix).is_file():
            found.default_angles = path.with_suffix(suffix)
            return found
    if tilts is not None and np.ptp(tilts) > 0:
        found.parts["angles"] = replace(InMemory.of(path, "the header", tilts), unit="degrees")
    return found


def _header_tilts(file: Any) -> Array | None:
    """The tilts that FEI's software and SerialEM record for each frame."""
    header, count = file.header, int(file.header.nz)
    if bytes(header.exttyp) in (b"FEI1", b"FEI2"):
        records = file.indexed_extended_header
        return None if records is None else np.array(records["Alpha tilt"][:count], float)
    if bytes(header.exttyp) == b"SERI":
        short = np.dtype("i2").newbyteorder(header.mode.dtype.byteorder)
        size, flags = np.frombuffer(header.tobytes(), short, 2, offset=128)
        if flags & 1 and size > 0 and int(size) * count <= header.nsymbt:
            table = file.extended_header.tobytes()
            return np.ndarray(count, short, table, strides=(int(size),)) / 100
    return None


def check_numeric(item: Stored) -> None:
    """Refuse an array that cannot hold frames."""
    where = item.name if item.name == item.path.name else f"{item.name} in {item.path}"
    if item.dtype.kind not in "biuf":
        raise ScanError(f"{where} holds {item.dtype}, not real numbers")
    if 0 in item.shape:
        raise ScanError(f"{where} is empty: its shape is {item.shape}")
