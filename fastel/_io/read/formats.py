"""The table of formats, and the way from a file, a folder or a pattern to its reader.

A new format is a `Format`, and its line in `FORMATS`.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fastel._io.errors import ScanError, listed, option
from fastel._io.read.dicom import DICOM
from fastel._io.read.folders import read_folder
from fastel._io.read.found import AttenuationMap, Choices, Format, Found
from fastel._io.read.images import IMAGE_FORMATS, NAMES, ImageFormat
from fastel._io.read.interfile import INTERFILE
from fastel._io.read.laboratory import NIKON, PHOENIX, SKYSCAN, unread_header
from fastel._io.read.maps import NIFTI
from fastel._io.read.mrc import MRC
from fastel._io.read.named import HDF5, MATLAB, NPY, NPZ
from fastel._io.read.scanners import ESRF, TOMCAT
from fastel._io.read.series import entries, is_image, matching
from fastel._io.scan import PathLike

# Formats that are known by sight but not read, so that the error can say what to do

_EXPORT = "export the projections as TIFF, and the angles as text"
_UNPACK = "unpack it first"
_TABLE = "save its table of angles as CSV"
_OLE = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class _Known:
    name: str
    suffixes: tuple[str, ...]
    marks: tuple[bytes, ...] = ()  # at the start, and enough to tell it under any name
    advice: str = _EXPORT


_KNOWN = (
    _Known("a Zeiss Xradia file (TXRM)", (".txrm", ".txm", ".xrm")),
    _Known("a spreadsheet", (".xlsx", ".xls", ".ods"), advice=_TABLE),
    _Known("a compound file, such as Zeiss Xradia's TXRM", (), (_OLE,)),
    _Known(
        "a Gatan DigitalMicrograph file (DM3 or DM4)", (".dm3", ".dm4"), (b"\0\0\0\3", b"\0\0\0\4")
    ),
    _Known("an FEI TIA file (SER or EMI)", (".ser", ".emi"), (b"II\x97\x01",)),
    _Known(
        "a file of GE phoenix without the scan's geometry",
        (".pca", ".pcr"),
        advice="give the scan's own .pca, or the folder of its TIFFs with the pixel and distances",
    ),
    _Known("a Scanco file (RSQ or ISQ)", (".rsq", ".isq"), (b"CTDATA-HEADER",)),
    _Known("a Princeton Instruments file (SPE)", (".spe",)),
    _Known("a Hamamatsu or Varian image (HIS, DCIMG or XIM)", (".his", ".dcimg", ".xim")),
    _Known("a CBF file", (".cbf",), (b"###CBF",)),
    _Known("an NRRD file", (".nrrd", ".nhdr"), (b"NRRD000",)),
    _Known("a MetaImage file", (".mha", ".mhd"), (b"ObjectType",)),
    _Known("an ECAT file", (), (b"MATRIX7",)),
    _Known("a classic NetCDF file", (), (b"CDF\1", b"CDF\2", b"CDF\5")),
    _Known("an HDF4 file", (".h4", ".hdf4"), (b"\x0e\x03\x13\x01",)),
    _Known("a JPEG picture", (".jpg", ".jpeg", ".jp2"), (b"\xff\xd8\xff",)),
    _Known("a BMP or GIF picture", (".bmp", ".gif"), (b"GIF87a", b"GIF89a")),
    _Known("a ZIP archive", (), (b"PK\x03\x04",), _UNPACK),
    _Known(
        "a compressed file or archive",
        (".tar",),
        (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"7z\xbc"),
        _UNPACK,
    ),
    _Known("raw data without a header", (".raw", ".vol"), advice="save it as .npy, with its shape"),
    _Known("the data of an Interfile header", (".s", ".a00", ".i33"), advice="give the header"),
)


def _known(path: Path, start: bytes) -> _Known | None:
    by_name = (known for known in _KNOWN if path.suffix.lower() in known.suffixes)
    by_mark = (known for known in _KNOWN if start.startswith(known.marks))
    return next(by_name, None) or next(by_mark, None)


def _refuse(path: Path, choices: Choices) -> Found:
    with path.open("rb") as file:
        known = _known(path, file.read(16))
    assert known is not None
    raise ScanError(f"{path} is {known.name}, which fastel does not read: {known.advice}")


_FOREIGN = Format("", lambda path, start: _known(path, start) is not None, _refuse)


# The formats that are read

_START = 16384  # bytes that tell a format


def _alone(image: ImageFormat) -> Format:
    """An image file as a scan of its own."""
    return Format(
        image.name,
        lambda path, start: image.matches(start),
        lambda path, choices: Found(image.name, image.open(path)),
    )


FORMATS = (  # the first that matches counts
    MATLAB,
    HDF5,
    NPY,
    NPZ,
    *map(_alone, IMAGE_FORMATS),
    DICOM,
    NIFTI,
    MRC,
    INTERFILE,
    NIKON,
    SKYSCAN,
    PHOENIX,
    TOMCAT,
    ESRF,
    _FOREIGN,
)


def format_of(path: Path) -> Format | None:
    """The format of a file by its contents; None for any other, such as plain text."""
    with path.open("rb") as file:
        start = file.read(_START)
    return next((kind for kind in FORMATS if kind.matches(path, start)), None)


def open_any(path: Path, choices: Choices = Choices()) -> Found:  # noqa: B008
    """Open a file, a folder or a pattern of names."""
    found = _open(path, choices)
    applies = {
        "dataset": (choices.dataset, found.catalogue, "named datasets"),
        "window": (choices.window, found.setup.windows, "energy windows"),
        "sort_by": (choices.sort_by, found.numbering, "files whose order is open"),
    }
    for name, (given, present, what) in applies.items():
        if given is not None and not present:
            raise ScanError(f"{path} has no {what}, so {option(name)} does not apply")
    return found


def _open(path: Path, choices: Choices) -> Found:
    if path.is_dir():
        files, folders = entries(path)
        headers = _headers(files)
        if not headers and not any(map(is_image, files)):
            headers = _headers(file for folder in folders for file in _files_if_allowed(folder))
        return _by_headers(path, headers, choices) if headers else _bare(path, choices)
    if not path.exists():
        files = matching(path)
        if not files:
            raise FileNotFoundError(f"{path} does not exist")
        if len(files) > 1:
            return _by_pattern(path, files, choices)
        path = files[0]
    if not path.is_file():
        raise ScanError(f"{path} is a pipe or a device, but a scan must be a file or a folder")
    if not path.stat().st_size:
        raise ScanError(f"{path} is empty")
    kind = format_of(path)
    if kind is None:
        names = ", ".join(kind.name for kind in FORMATS if kind.name)
        raise ScanError(f"{path} is not in a format that fastel reads ({names})")
    return kind.read(path, choices)


def _bare(path: Path, choices: Choices) -> Found:
    """Images without a header that is read. One that is not may still show a cone beam."""
    found = read_folder(path, choices)
    folders = dict.fromkeys([found.data.path, path if path.is_dir() else path.parent])
    if unread := next(filter(None, map(unread_header, folders)), None):
        found.setup = replace(found.setup, cone=True, unread=unread)
        found.notes.append(unread.reason)
    return found


def _files_if_allowed(folder: Path) -> list[Path]:
    try:
        return entries(folder)[0]
    except OSError:
        return []


def _headers(files: Iterable[Path]) -> dict[Path, Format]:
    """Those of the files that describe a scan."""
    headers = {}
    for file in sorted(file for file in files if not is_image(file)):
        try:
            kind = format_of(file)
        except OSError:  # a file that may have nothing to do with the scan
            continue
        if kind and kind.is_header and kind.is_header(file):
            headers[file] = kind
    # A vendor's reconstruction leaves a copy of the header behind.
    originals = {
        p: kind for p, kind in headers.items() if not re.search("_rec(on)?$", p.stem, re.I)
    }
    return originals or headers


def _by_headers(path: Path, headers: dict[Path, Format], choices: Choices) -> Found:
    (first, kind), *others = headers.items()
    if not others:
        return kind.read(first, choices)
    if kind.read_several and all(other is kind for _, other in others):
        return kind.read_several(list(headers), choices)
    names = listed(os.path.relpath(header, path) for header in headers)
    raise ScanError(f"{path} holds several scans: name the header of one ({names})")


def _by_pattern(pattern: Path, files: list[Path], choices: Choices) -> Found:
    """A header beside the images counts if the pattern names just its frames."""
    if not all(map(is_image, files)):
        if headers := _headers(files):
            return _by_headers(pattern.parent, headers, choices)
        raise ScanError(f"{pattern} names several files, and not all are images ({NAMES})")
    notes = []
    for header, kind in _headers(entries(pattern.parent)[0]).items():
        try:
            found = kind.read(header, choices)
        except ScanError as error:
            notes.append(f"{header.name} is not used: {error}")
            continue
        if set(found.data.verify()) == set(files):
            return found
    found = _bare(pattern, choices)
    found.notes += notes
    return found


_SMALLEST_VOXEL = 0.01  # mm; a smaller one is a program's default, and no emission scanner's
_AIR = -500  # only Hounsfield units go this low


def read_map(path: PathLike) -> AttenuationMap:
    """Read an attenuation map as float32 (slices, rows, columns), with its values as stored.

    Where the file tells how it lies in the patient, it is turned to be seen from the feet, with
    the front at the top and the first slice nearest the head.
    """
    path = Path(path).expanduser().absolute()
    if path.is_dir() and len(files := entries(path)[0]) > 0:
        kind = format_of(min(files))
        if kind and kind.read_map:
            if len(files) > 1:
                kind.read_map(min(files))  # names the cause, if these are the slices of a CT
                raise ScanError(f"{path} holds several files: name that of the attenuation map")
            path = files[0]
    kind = format_of(path) if path.is_file() else None
    found = kind.read_map(path) if kind and kind.read_map else _only_array(path)
    values = np.ascontiguousarray(found.values, np.float32)
    if values.ndim not in (2, 3):
        raise ScanError(f"{path} has shape {values.shape}, but a map has two or three axes")
    if not np.isfinite(values).all():
        raise ScanError(f"the attenuation map {path} holds NaN or infinity")
    if values.min() < _AIR:
        raise ScanError(f"{path} is a CT in Hounsfield units: convert it to attenuation first")
    sized = found.voxel is not None and min(found.voxel) >= _SMALLEST_VOXEL
    values = values.reshape(-1, *values.shape[-2:])
    return replace(found, values=values, voxel=found.voxel if sized else None)


def _only_array(path: Path) -> AttenuationMap:
    data = open_any(path).data
    files = data.verify()
    data.check_numeric()
    return AttenuationMap(data.whole(), data.voxel, files=tuple(files))
