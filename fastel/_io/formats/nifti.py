"""NIfTI, which holds images such as attenuation maps, and no scans."""

from __future__ import annotations

import zlib
from pathlib import Path

import numpy as np

from fastel._io.errors import ScanError, reading, require
from fastel._io.found import Choices, Format, Found, Map
from fastel._io.patient import as_stored, in_image_order

_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}  # and 1 for mm, or where no unit is set
_RAS_TO_LPS = np.array([-1, -1, 1])


def _refuse(path: Path, choices: Choices) -> Found:
    raise ScanError(f"{path} is a NIfTI image, but a scan is projections: save those as TIFF")


def _read_map(path: Path) -> Map:
    require("nibabel", "NIfTI")
    import nibabel

    with reading(path, "NIfTI", quote=False):
        image = nibabel.squeeze_image(nibabel.load(path))
        values, header = np.atleast_3d(image.get_fdata(dtype=np.float32)), image.header
        scale = _MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
        placed = header["sform_code"] or header["qform_code"]
    if values.ndim != 3:
        raise ScanError(f"{path} has shape {values.shape}, but a map has three axes")
    if not placed:
        z, y, x = (float(side) * scale for side in header["pixdim"][3:0:-1])
        return as_stored(path, values.T, (z, y, x))
    return in_image_order(path, values, image.affine[:3, :3].T * _RAS_TO_LPS * scale)


def _matches(path: Path, start: bytes) -> bool:
    if start.startswith(b"\x1f\x8b"):
        try:
            start = zlib.decompressobj(wbits=31).decompress(start, 348)
        except zlib.error:
            return False
    return start[344:348] in (b"n+1\0", b"ni1\0") or start[4:8] == b"n+2\0"


FORMAT = Format("", _matches, _refuse, read_map=_read_map)
