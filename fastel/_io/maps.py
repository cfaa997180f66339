"""Attenuation maps for emission scans."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from fastel._io.errors import ScanError
from fastel._io.formats import format_of
from fastel._io.found import Map
from fastel._io.paths import PathLike, open_any
from fastel._io.series import entries

_SMALLEST_VOXEL = 0.01  # mm; a smaller one is a program's default, and no emission scanner's
_AIR = -500  # only Hounsfield units go this low


def read_map(path: PathLike) -> Map:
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


def _only_array(path: Path) -> Map:
    data = open_any(path).data
    files = data.verify()
    data.check_numeric()
    return Map(data.whole(), data.voxel, files=tuple(files))
