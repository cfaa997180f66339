"""Bruker SkyScan scanners: PREFIX.log, and a TIFF for each view."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from fastel import _checks
from fastel._checks import Array
from fastel._io.errors import ScanError
from fastel._io.found import PROJECTION, UNUSED, Choices, Format, Found, Listed
from fastel._io.scan import Setup
from fastel._io.scanner import binning_since, cone_distances, frames_of, numbered_files
from fastel._io.series import entries
from fastel._io.text import Header, mentions

_DIRECTIONS = {"cw": 1, "cc": -1, "ccw": -1}  # of the object, seen from above
_ROUNDING = 0.0005  # of the step in the log, in degrees
_AGREE = 0.01  # between the log's two statements of the pixel size


def _read(path: Path, choices: Choices) -> Found:
    keys = Header.of_ini(path, "System", "Acquisition")
    if keys.word("Scanning Trajectory", "round") != "round":
        raise ScanError(f"{path} is of a spiral scan, and does not give its vectors")
    views = keys.count("Number of Files")
    digits = f"{{{min(keys.count('Filename Index Length', 4), 4)},}}"
    files = numbered_files(
        path, path.parent, keys.text("Filename Prefix", ""), path.stem, digits=digits
    )
    found = Found("SkyScan", frames_of(path, files, views, views + 1), files=[path], unit="mm")
    degrees = _degrees(keys, views)
    if extra := found.data.shape[0] - len(degrees):
        found.keys = np.repeat([PROJECTION, UNUSED], [len(degrees), extra])
        found.notes.append(f"left out {extra} frames beyond the end of the turn")
    found.angles = Listed(degrees, path.name, "degrees", certain=True)
    binning = binning_since(keys, found, "Number of Rows", "Number of Columns")
    distances = cone_distances(keys, "Object to Source (mm)", "Camera to Source (mm)")
    width, height = _pixel(keys, sum(distances) / distances[0], found.notes)
    found.pixel_size = width * binning
    rows, columns = found.data.shape[1:]
    line = keys.number("Optical Axis (line)", rows * binning / 2) / binning
    if not 0 <= line <= rows:
        found.notes.append("the log's optical axis is off the frames, so their middle is taken")
        line = rows / 2
    shift = _post_alignment(path, keys) / binning
    flat = keys.word("Flat Field Correction", "on").startswith("on")
    found.setup = Setup(
        distances=distances,
        cone=True,
        row_pitch=None if height == width else height * binning,
        center=(columns - 1) / 2 + shift if shift else None,
        center_row=line - 0.5,
        open_beam=keys.optional("Reference Intensity") if flat else None,
    )
    if (parts := keys.count("Number of connected scans", 1, least=0)) > 1:
        found.notes.append(f"this is one of {parts} stacked scans; each is reconstructed alone")
    if any(
        f.suffix.lower() == ".csv" and f.stem.startswith(path.stem) for f in entries(path.parent)[0]
    ):
        found.notes.append("the shifts of the views in the .csv file are not applied")
    return found


def _degrees(keys: Header, views: int) -> Array:
    """The angles within one turn."""
    step, word = keys.positive("Rotation Step (deg)"), keys.word("Rotation Direction", "cw")
    if word not in _DIRECTIONS:
        raise ScanError(f"'Rotation Direction' in {keys.path} is neither CW nor CC")
    if keys.word("Use 360 Rotation", "no") == "yes":
        for count in sorted((views, views - 1), key=lambda count: abs(count * step - 360)):
            if count and abs(360 / count - step) <= _ROUNDING:
                step, views = 360 / count, count
                break
    return _DIRECTIONS[word] * step * np.arange(views)


def _pixel(keys: Header, magnification: float, notes: list[str]) -> tuple[float, float]:
    """The width and height of a pixel on the camera, in mm. The log also gives it at the object."""
    seen = (keys.optional("Image Pixel Size (um)") or 0) * magnification / 1000
    if seen and not ("Camera Pixel Size (um)" in keys and "Camera binning" in keys):
        return seen, seen
    binning = re.fullmatch(r"([1-9]\d?)[x\xd7]([1-9]\d?)", keys.word("Camera binning", "1x1"))
    if binning is None:
        raise ScanError(f"'Camera binning' in {keys.path} is not like 2x2")
    pitch = keys.positive("Camera Pixel Size (um)") / 1000
    width, height = pitch * int(binning[1]), pitch * int(binning[2])
    if seen and not math.isclose(seen, width, rel_tol=_AGREE):
        doubt = (
            f"the camera's pixel in {keys.path.name} is {width:.5g} mm, which is used, "
            f"but its image pixel size implies {seen:.5g} mm"
        )
        notes.append(doubt)
        _checks.warn(doubt)
    return width, height


def _post_alignment(path: Path, keys: Header) -> float:
    """The axis's offset in pixels, if the vendor's program has reconstructed the scan."""
    later = Header.of_ini(path, "Reconstruction")
    part = keys.count("Current scan number", 1, least=0) - 1
    for key in (f"Sub-scan post alignment [{part}]", "Postalignment"):
        if key in later:
            return later.parse(key, later.every(key)[-1])
    return 0.0


def _matches(path: Path, start: bytes) -> bool:
    return mentions(start, "[System]", "[Acquisition]", "to Source (mm)")


FORMAT = Format("SkyScan", _matches, _read, is_header=bool)
