"""Attenuation maps: from a patient's coordinates to the order of our images, and NIfTI files."""

from __future__ import annotations

import zlib
from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, reading, require
from fastel._io.frames import Voxel
from fastel._io.read.found import AttenuationMap, Choices, Format, Found
from fastel._io.scan import MILLIMETRES, length_unit

# Where slices, rows and columns lead in DICOM's (left, back, head): an image is seen from the feet.
_DIRECTIONS = np.array([[0, 0, -1], [0, 1, 0], [1, 0, 0]])
_ALIGNED = np.cos(np.deg2rad(2))  # a tilt of 2 degrees moves a body's edge by about a voxel
_RAS_TO_LPS = np.array([-1, -1, 1])


def as_stored(path: Path, values: Array, voxel: Voxel | None) -> AttenuationMap:
    """A map whose file does not say how it lies."""
    note = "the map has no orientation, and is taken as stored"
    return AttenuationMap(values, voxel, files=(path,), notes=(note,))


def in_image_order(path: Path, values: Array, steps: Array) -> AttenuationMap:
    """Turn a map whose axis `i` advances by the vector ``steps[i]``, in mm."""
    sides = np.linalg.norm(steps, axis=1)
    if not (np.isfinite(sides).all() and sides.all()):
        raise ScanError(f"{path} gives its voxels no size")
    cosines = _DIRECTIONS @ (steps / sides[:, None]).T
    axes = np.abs(cosines).argmax(axis=1)
    along = cosines[range(3), axes]
    if (np.abs(along) < _ALIGNED).any():
        raise ScanError(f"{path} is oblique: resample it along the patient's axes")
    turned = np.flip(values.transpose(axes), tuple(np.flatnonzero(along < 0).tolist()))
    z, y, x = sides[axes].tolist()
    return AttenuationMap(turned, (z, y, x), files=(path,))


def _refuse(path: Path, choices: Choices) -> Found:
    raise ScanError(f"{path} is a NIfTI image, but a scan is projections: save those as TIFF")


def _read_nifti(path: Path) -> AttenuationMap:
    require("nibabel", "NIfTI")
    import nibabel

    with reading(path, "NIfTI", quote=False):
        image = nibabel.squeeze_image(nibabel.load(path))
        values, header = np.atleast_3d(image.get_fdata(dtype=np.float32)), image.header
        scale = MILLIMETRES[length_unit(header.get_xyzt_units()[0]) or "mm"]
        placed = header["sform_code"] or header["qform_code"]
    if values.ndim != 3:
        raise ScanError(f"{path} has shape {values.shape}, but a map has three axes")
    if not placed:
        z, y, x = (float(side) * scale for side in header["pixdim"][3:0:-1])
        return as_stored(path, values.T, (z, y, x))
    return in_image_order(path, values, image.affine[:3, :3].T * _RAS_TO_LPS * scale)


def _is_nifti(path: Path, start: bytes) -> bool:
    if start.startswith(b"\x1f\x8b"):
        try:
            start = zlib.decompressobj(wbits=31).decompress(start, 348)
        except zlib.error:
            return False
    return start[344:348] in (b"n+1\0", b"ni1\0") or start[4:8] == b"n+2\0"


NIFTI = Format("", _is_nifti, _refuse, read_map=_read_nifti)
