"""MRC tilt series, with the dialects of IMOD, SerialEM and FEI."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, reading
from fastel._io.frames import Raw
from fastel._io.read.found import Choices, Format, Found, Listed
from fastel._io.read.series import entries

if TYPE_CHECKING:
    from mrcfile.mrcmemmap import MrcMemmap

_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali")
_HEADER_BYTES = 1024
_LAYOUT_AT, _IMOD_AT = 128, 152  # of the extended header's layout, and of IMOD's stamp and flags
_IMOD_STAMP = 1146047817
_SERIALEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)  # of the item that each flag announces
_FEI_PIXEL = 11  # its place among the floats of a frame
_PACKED_NIBBLES = 101


@dataclass(frozen=True)
class _Extended:
    """What an extended header records."""

    tilts: Array | None = None
    pixel: float = 0.0  # in nm


def _read(path: Path, choices: Choices) -> Found:
    import mrcfile

    with reading(path, "an MRC file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # older programs leave the MAP mark or machine stamp out
        with mrcfile.mmap(path, permissive=True) as file:
            header = file.header
            if header.mode == _PACKED_NIBBLES:
                raise ScanError(f"{path} holds 4-bit values, which fastel does not read")
            if file.data is None:
                raise ValueError("its header does not match its size")
            offset = _HEADER_BYTES + int(header.nsymbt)
            found = Found("MRC", Raw(path, path.name, file.data.shape, file.data.dtype, offset))
            if header.mode == 0 and _is_unsigned(file, found.notes):
                found.data = replace(found.data, dtype=np.dtype("u1"))
            extended, cell = _extended(file), file.voxel_size
            sides = [float(cell.z), float(cell.y), float(cell.x)]  # in angstroms
            swapped = (int(header.mapc), int(header.mapr)) == (2, 1)
            labels = header.label.tobytes().decode("latin-1")
    if len(found.data.shape) == 3:
        found.data = replace(found.data, axes="theta:x:y" if swapped else "theta:y:x")
    if 0 < sides[2] < np.inf and sides[2] != 1:  # 1 is what programs write for "not set"
        found.pixel_size, found.unit = sides[2] / 10, "nm"
        found.data = replace(found.data, voxel=(sides[0] * 1e-7, sides[1] * 1e-7, sides[2] * 1e-7))
    elif 0 < extended.pixel < np.inf:
        found.pixel_size, found.unit = extended.pixel, "nm"
    turned = re.search(r"Tilt axis (?:angle|rotation angle) *= *(-?\d+\.?\d*)", labels)
    if turned and abs(float(turned[1])) > 1 and path.suffix.lower() != ".ali":
        found.notes.append(f"as recorded, the tilt axis was {turned[1]} degrees from y")
    found.angles = _tilts(path, extended)
    return found


def _tilts(path: Path, extended: _Extended) -> Path | Listed | None:
    """A .tlt file holds the angles as refined by alignment, so it comes first."""
    beside = {file.name.lower(): file for file in entries(path.parent)[0]}

    def sidecar(*suffixes: str) -> Path | None:
        names = (f"{stem}{end}".lower() for end in suffixes for stem in (path.stem, path.name))
        return next((beside[name] for name in names if name in beside), None)

    tilts = extended.tilts
    recorded = None
    if tilts is not None and np.ptp(tilts) > 0:
        recorded = Listed(tilts, "the header", "degrees")
    return sidecar(".tlt", ".rawtlt") or recorded or sidecar(".mdoc")


def _field(file: MrcMemmap, kind: str, at: int) -> tuple[int, int]:
    """Two numbers of the header that mrcfile has no names for."""
    dtype = np.dtype(kind).newbyteorder(file.header.mode.dtype.byteorder)
    first, second = np.frombuffer(file.header.tobytes(), dtype, 2, at).tolist()
    return first, second


def _is_unsigned(file: MrcMemmap, notes: list[str]) -> bool:
    """Bytes are signed since MRC2014. Before, they were mostly unsigned; IMOD says which."""
    stamp, flags = _field(file, "i4", _IMOD_AT)
    header = file.header
    if stamp == _IMOD_STAMP:
        return not flags & 1
    if header.nversion // 10 == 2014:
        return False
    if header.dmin < header.dmax and (header.dmin < 0 or header.dmax > 127):
        return bool(header.dmin >= 0)
    # The wrong reading breaks the image where its values cross the limit of the type.
    frame = file.data.reshape(-1, *file.data.shape[-2:])[0]
    signed, unsigned = (
        np.abs(np.diff(frame.view(kind).astype(int))).sum() for kind in ("i1", "u1")
    )
    notes.append(f"bytes taken as {'un' * bool(unsigned <= signed)}signed, from their values")
    return bool(unsigned <= signed)


def _extended(file: MrcMemmap) -> _Extended:
    header, count = file.header, int(file.header.nz)
    kind, order = bytes(header.exttyp).strip(b"\0 "), header.mode.dtype.byteorder
    if kind in (b"FEI1", b"FEI2"):
        records = file.indexed_extended_header
        if records is None:
            return _Extended()
        tilts = np.array(records["Alpha tilt"][:count], float)
        return _Extended(tilts, float(records["Pixel size X"][0]) * 1e9)
    if kind in (b"CCP4", b"MRCO", b"HDF5") or not header.nsymbt:
        return _Extended()
    table, (first, second) = file.extended_header.tobytes(), _field(file, "i2", _LAYOUT_AT)
    # SerialEM gives a frame's bytes and flags; Agard and FEI give its integers and floats.
    announced = sum(size for bit, size in enumerate(_SERIALEM_BYTES) if second >> bit & 1)
    if kind == b"SERI" or (kind != b"AGAR" and first == announced):
        if not (second & 1 and first >= 2 and first * count <= len(table)):
            return _Extended()
        short = np.dtype("i2").newbyteorder(order)
        return _Extended(np.ndarray(count, short, table, strides=(first,)) / 100)
    if first < 0 or second < 1 or 4 * (first + second) * count > len(table):
        return _Extended()
    values = np.frombuffer(table, np.dtype("f4").newbyteorder(order), (first + second) * count)
    floats = values.reshape(count, -1)[:, first:].astype(float)
    pixel = floats[0, _FEI_PIXEL] * 1e9 if second > _FEI_PIXEL else 0.0
    return _Extended(floats[:, 0], pixel if 1e-3 < pixel < 1e4 else 0.0)  # or it is no metres


def _matches(path: Path, start: bytes) -> bool:
    return (start[208:211] == b"MAP" and b"\0" in start[:16]) or path.suffix.lower() in _SUFFIXES


MRC = Format("MRC", _matches, _read)
