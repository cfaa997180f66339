"""Formats that fastel knows by sight but does not read, so that it can say what to do."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from fastel._io.errors import ScanError
from fastel._io.found import Choices, Format, Found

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
    _Known("a header of GE phoenix (PCA)", (".pca", ".pcr"), advice="give the folder of its TIFFs"),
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


FORMAT = Format("", lambda path, start: _known(path, start) is not None, _refuse)
