"""Nikon and X-Tek scanners: NAME.xtekct, and a TIFF for each view."""

from __future__ import annotations

import math
import os
from pathlib import Path, PureWindowsPath

import numpy as np

from fastel._checks import Array
from fastel._io.angle_text import read_angle_text
from fastel._io.errors import ScanError
from fastel._io.found import PROJECTION, UNUSED, Choices, Format, Found, Listed
from fastel._io.lengths import length_unit
from fastel._io.scan import Setup
from fastel._io.scanner import binning_since, cone_distances, frames_of, numbered_files
from fastel._io.series import entries, is_image
from fastel._io.text import Header, mentions

_AXIS_KEYS = ("ObjectOffsetX", "ObjectRoll", "CentreOfRotationTop", "CentreOfRotationBottom")
_LINEAR = {"CoefX0": 0, "CoefX1": 1, "CoefX2": 0, "CoefX3": 0, "CoefX4": 0}
_TABLES = {"_ctdata.txt": -1, ".ang": 1}  # with the sign that turns their angles into ours


def _read(path: Path, choices: Choices) -> Found:
    keys = Header.of_ini(path, "XTekCT")
    views, name = keys.count("Projections"), keys.text("Name", "")
    files = numbered_files(path, _folder(keys), name + keys.text("InputSeparator", ""), path.stem)
    found = Found("Nikon", frames_of(path, files, views, views + 1), files=[path])
    if found.data.shape[0] > views:
        found.keys = np.append(np.full(views, PROJECTION), UNUSED)
        found.notes.append("left out the last frame, which is beyond the header's count")
    step = keys.number("AngularStep")
    # Seen on the frames as stored, the object turns against fastel's sense.
    degrees = _logged(found, path, -(keys.number("InitialAngle", 0.0) + step * np.arange(views)))
    if views > 1 and not np.ptp(degrees):
        raise ScanError(f"'AngularStep' in {path} is 0, and no table lists the angles")
    found.angles = Listed(degrees, path.name, "degrees", certain=True)
    found.unit = length_unit(keys.text("Units", "mm"))
    if found.unit is None:
        raise ScanError(f"'Units' in {path} is not a unit of length that is known")
    binning = binning_since(keys, found, "DetectorPixelsY", "DetectorPixelsX")
    width = found.pixel_size = keys.positive("DetectorPixelSizeX") * binning
    height = keys.positive("DetectorPixelSizeY") * binning
    rows, columns = found.data.shape[1:]
    distances = cone_distances(keys, "SrcToObject", "SrcToDetector")
    offset, roll = _axis(_with_axis(keys, found), sum(distances) / distances[0], rows * height)
    offset -= keys.number("DetectorOffsetX", 0.0)
    found.setup = Setup(
        distances=distances,
        cone=True,
        row_pitch=None if height == width else height,
        center=(columns - 1) / 2 + offset / width if offset else None,
        center_row=(rows - 1) / 2 + keys.number("DetectorOffsetY", 0.0) / height,
        roll=roll or None,
        open_beam=keys.optional("WhiteLevel"),
    )
    if tilt := keys.number("ObjectTilt", 0.0):
        found.notes.append(f"the axis leans {tilt:g} degrees towards the source, which is ignored")
    if any(keys.number(key, linear) != linear for key, linear in _LINEAR.items()):
        found.notes.append("the header's polynomial against beam hardening is not applied")
    return found


def _folder(keys: Header) -> Path:
    """The header's own folder, or the one within it that it points to."""
    home, given = keys.path.parent, PureWindowsPath(keys.text("InputFolderName", ""))
    inner = [home / given.as_posix()] * (not given.anchor) + [home / given.name]
    return next(
        (at for at in inner if os.path.isdir(at) and any(map(is_image, entries(at)[0]))), home
    )


def _with_axis(keys: Header, found: Found) -> Header:
    """The header that knows the axis: the vendor's program saves it in a copy."""
    copy = keys.path.with_stem(keys.path.stem + "_recon")
    if any(keys.number(key, 0.0) for key in _AXIS_KEYS) or not copy.is_file():
        return keys
    found.files.append(copy)
    return Header.of_ini(copy, "XTekCT")


def _axis(keys: Header, magnification: float, height: float) -> tuple[float, float]:
    """The axis's offset on the detector, and its roll. Newer files give them at the object."""
    offset, roll, top, bottom = (keys.number(key, 0.0) for key in _AXIS_KEYS)
    if offset or roll:
        return offset * magnification, math.radians(roll)
    return (top + bottom) / 2, -math.atan((top - bottom) / height)


def _logged(found: Found, header: Path, even: Array) -> Array:
    """The header's even angles, unless the scanner's table shows that the steps were others."""
    for file in sorted(entries(header.parent)[0]):
        sign = next((s for end, s in _TABLES.items() if file.name.lower().endswith(end)), 0)
        if not sign or not file.name.startswith((header.stem.removesuffix("_recon"), "_")):
            continue
        try:
            table = read_angle_text(file).values
        except ScanError as error:
            found.notes.append(f"the header's angles are used, since {error}")
            continue
        if len(table) - len(even) not in (0, 1):
            found.notes.append(f"{file.name} lists {len(table)} angles, and is not used")
            continue
        table = table[: len(even)]
        turned, half_step = even - even[0], np.ptp(even) / len(even) / 2
        errors = ((table - table[0] + way * turned + 180) % 360 - 180 for way in (1, -1))
        if all(np.abs(error).max() > half_step for error in errors):
            found.notes.append(f"angles from {file.name}, as they are not the header's even steps")
            found.files.append(file)
            return sign * table
    return even


FORMAT = Format("Nikon", lambda path, start: mentions(start, "[XTekCT]"), _read, is_header=bool)
