"""Scanners and beamlines that write a header of text beside numbered frames."""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from fastel import _checks
from fastel._checks import Array
from fastel._io.errors import ScanError
from fastel._io.frames import FRAME_BY_FRAME, InMemory, LazyFrames
from fastel._io.read.angles import read_angle_text
from fastel._io.read.found import DARK, FLAT, PROJECTION, UNUSED, Choices, Format, Found, Listed
from fastel._io.read.images import open_image
from fastel._io.read.roles import contradiction
from fastel._io.read.series import (
    Numbering,
    Series,
    entries,
    images_in,
    is_image,
    open_series,
    pattern,
)
from fastel._io.read.text import Keys, mentions, read_text
from fastel._io.scan import Setup, length_unit

_ROUNDING = 0.00051  # of a step that a log gives to three decimals, in degrees


def numbered_files(header: Path, folder: Path, *prefixes: str, digits: str = "+") -> list[Path]:
    """The images named by a prefix and a number. If they were renamed, the folder's only series."""
    images = list(filter(is_image, entries(folder)[0]))
    for prefix in filter(None, prefixes):
        name = re.compile(rf"{re.escape(prefix)}[-_ ]?\d{digits}", re.I)
        if files := [image for image in images if name.fullmatch(image.stem)]:
            break
    else:
        sizes = Counter(map(pattern, images))
        series = [key for key, size in sizes.items() if size > 1]
        if len(series) != 1:
            raise ScanError(f"{folder} does not hold the frames that {header.name} names")
        files = [image for image in images if pattern(image) == series[0]]
    # Previews in another format may have the same names.
    suffix = Counter(file.suffix.lower() for file in files).most_common(1)[0][0]
    tiffs = [file for file in files if file.suffix.lower() in (".tif", ".tiff")]
    numbering = Numbering.of(tiffs or [file for file in files if file.suffix.lower() == suffix])
    if gap := numbering.gap():
        raise ScanError(f"the scan of {header} is incomplete: {gap}")
    return numbering.files


def frames_of(header: Path, files: list[Path], *counts: int) -> Series:
    """Open the frames, of which there must be one of these numbers."""
    series = replace(open_series(files), axes=FRAME_BY_FRAME)
    if series.shape[0] not in counts:
        raise ScanError(
            f"{header} describes {counts[0]} frames, but {files[0].parent} holds {series.shape[0]}"
        )
    return series


def binning_since(keys: Keys, found: Found, rows: str, columns: str) -> float:
    """By how much the frames were binned after the header was written."""
    stated, actual = (keys.count(rows), keys.count(columns)), found.data.shape[1:]
    factor = stated[1] // actual[1]
    if not factor or tuple(size // factor for size in stated) != actual:
        raise ScanError(
            f"{keys.path} describes frames of {stated[0]} x {stated[1]} pixels, "
            f"but they have {actual[0]} x {actual[1]}"
        )
    if factor > 1:
        found.notes.append(f"the frames are taken as binned by {factor} since the scan")
    return factor


def cone_distances(keys: Keys, to_axis: str, to_detector: str) -> tuple[float, float]:
    """Source to axis and axis to detector, from two distances that start at the source."""
    near, whole = keys.positive(to_axis), keys.positive(to_detector)
    if whole < near:
        raise ScanError(f"in {keys.path}, {to_detector!r} is less than {to_axis!r}")
    return near, whole - near


# Nikon and X-Tek: NAME.xtekct, and a TIFF for each view

_AXIS_KEYS = ("ObjectOffsetX", "ObjectRoll", "CentreOfRotationTop", "CentreOfRotationBottom")
_LINEAR = {"CoefX0": 0, "CoefX1": 1, "CoefX2": 0, "CoefX3": 0, "CoefX4": 0}
_TABLES = {"_ctdata.txt": -1, ".ang": 1}  # with the sign that turns their angles into ours


def _read_nikon(path: Path, choices: Choices) -> Found:
    keys = Keys.of_ini(path, "XTekCT")
    views, name = keys.count("Projections"), keys.text("Name", "")
    files = numbered_files(
        path, _nikon_folder(keys), name + keys.text("InputSeparator", ""), path.stem
    )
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
    offset, roll = _nikon_axis(
        _with_axis(keys, found), sum(distances) / distances[0], rows * height
    )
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


def _nikon_folder(keys: Keys) -> Path:
    """The header's own folder, or the one within it that it points to."""
    home, given = keys.path.parent, PureWindowsPath(keys.text("InputFolderName", ""))
    inner = [home / given.as_posix()] * (not given.anchor) + [home / given.name]
    return next(
        (at for at in inner if os.path.isdir(at) and any(map(is_image, entries(at)[0]))), home
    )


def _with_axis(keys: Keys, found: Found) -> Keys:
    """The header that knows the axis: the vendor's program saves it in a copy."""
    copy = keys.path.with_stem(keys.path.stem + "_recon")
    if any(keys.number(key, 0.0) for key in _AXIS_KEYS) or not copy.is_file():
        return keys
    found.files.append(copy)
    return Keys.of_ini(copy, "XTekCT")


def _nikon_axis(keys: Keys, magnification: float, height: float) -> tuple[float, float]:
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


NIKON = Format(
    "Nikon", lambda path, start: mentions(start, "[XTekCT]"), _read_nikon, is_header=bool
)


# Bruker SkyScan: PREFIX.log, and a TIFF for each view

_DIRECTIONS = {"cw": 1, "cc": -1, "ccw": -1}  # of the object, seen from above
_AGREE = 0.01  # between the log's two statements of the pixel size


def _read_skyscan(path: Path, choices: Choices) -> Found:
    keys = Keys.of_ini(path, "System", "Acquisition")
    if keys.word("Scanning Trajectory", "round") != "round":
        raise ScanError(f"{path} is of a spiral scan, and does not give its vectors")
    views = keys.count("Number of Files")
    digits = f"{{{min(keys.count('Filename Index Length', 4), 4)},}}"
    files = numbered_files(
        path, path.parent, keys.text("Filename Prefix", ""), path.stem, digits=digits
    )
    found = Found("SkyScan", frames_of(path, files, views, views + 1), files=[path], unit="mm")
    degrees = _skyscan_degrees(keys, views)
    if extra := found.data.shape[0] - len(degrees):
        found.keys = np.repeat([PROJECTION, UNUSED], [len(degrees), extra])
        found.notes.append(f"left out {extra} frames beyond the end of the turn")
    found.angles = Listed(degrees, path.name, "degrees", certain=True)
    binning = binning_since(keys, found, "Number of Rows", "Number of Columns")
    distances = cone_distances(keys, "Object to Source (mm)", "Camera to Source (mm)")
    width, height = _skyscan_pixel(keys, sum(distances) / distances[0], found.notes)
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


def _skyscan_degrees(keys: Keys, views: int) -> Array:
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


def _skyscan_pixel(keys: Keys, magnification: float, notes: list[str]) -> tuple[float, float]:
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
        warning = (
            f"the camera's pixel in {keys.path.name} is {width:.5g} mm, which is used, "
            f"but its image pixel size implies {seen:.5g} mm"
        )
        notes.append(warning)
        _checks.warn(warning)
    return width, height


def _post_alignment(path: Path, keys: Keys) -> float:
    """The axis's offset in pixels, if the vendor's program has reconstructed the scan."""
    later = Keys.of_ini(path, "Reconstruction")
    part = keys.count("Current scan number", 1, least=0) - 1
    for key in (f"Sub-scan post alignment [{part}]", "Postalignment"):
        if key in later:
            return later.parse(key, later.every(key)[-1])
    return 0.0


def _is_skyscan(path: Path, start: bytes) -> bool:
    return mentions(start, "[System]", "[Acquisition]", "to Source (mm)")


SKYSCAN = Format("SkyScan", _is_skyscan, _read_skyscan, is_header=bool)


# PSI's TOMCAT: darks, flats, projections and flats in one series, counted by a log

_COUNTS = ("Number of darks", "Number of flats", "Number of projections")


def _read_tomcat(path: Path, choices: Choices) -> Found:
    keys = Keys(path, read_text(path).splitlines(), ":")
    darks, flats = (keys.count(key, least=0) for key in _COUNTS[:2])
    views = keys.count(_COUNTS[2])
    if keys.count("Number of inter-flats", 0, least=0) and keys.number("Flat frequency", 1.0):
        raise ScanError(
            f"{path} does not tell where its flats between the projections are: sort the frames "
            f"into folders of projections, flats and darks, without the log"
        )
    files = numbered_files(path, path.parent, keys.text("File Prefix", ""), path.stem)
    least = darks + flats + views  # a scan may end without its second flats
    found = Found("TOMCAT", frames_of(path, files, least + flats, least), files=[path])
    counts = [darks, flats, views, found.data.shape[0] - least]
    found.keys = np.repeat([DARK, FLAT, PROJECTION, FLAT], counts)
    stack = LazyFrames(found.data, (0, 1, 2))
    for role, key in (("darks", DARK), ("flats", FLAT)):
        own, seen = (stack.select(found.keys == wanted) for wanted in (key, PROJECTION))
        if len(own) and (reason := contradiction(role, own, seen)):
            raise ScanError(f"the frames that {path} counts as {role} cannot be those: {reason}")
    found.angles = _tomcat_angles(keys, views)
    if pixel := keys.optional("Actual pixel size [um]"):
        found.pixel_size, found.unit = pixel, "um"
    return found


def _tomcat_angles(keys: Keys, views: int) -> Listed | None:
    """The step is rounded in the log, so it only tells whether the last view is at the end."""
    names = [f"Rot Y {end} position [deg]" for end in ("min", "max")]
    if not all(name in keys for name in names):
        return None
    start, stop = map(keys.number, names)
    if start == stop:
        raise ScanError(f"the rotation in {keys.path} ends where it starts")
    arc, step = abs(stop - start), abs(keys.number("Angular step [deg]", 0.0))
    to_end = views == 1 or not step or abs(arc / (views - 1) - step) <= _ROUNDING
    degrees = np.linspace(
        start, stop, views, endpoint=to_end or abs(arc / views - step) > _ROUNDING
    )
    return Listed(degrees, keys.path.name, "degrees", certain=True)


TOMCAT = Format(
    "TOMCAT", lambda path, start: mentions(start, *_COUNTS), _read_tomcat, is_header=bool
)


# The ESRF: NAME.info, numbered projections in EDF, and flats named by their place


def _read_esrf(path: Path, choices: Choices) -> Found:
    keys = Keys(path, read_text(path).splitlines(), "=")
    views = keys.count("TOMO_N")
    files = numbered_files(path, path.parent, path.stem, keys.text("Prefix", ""))
    found = Found("ESRF", replace(open_series(files), axes=FRAME_BY_FRAME), files=[path])
    extra = found.data.shape[0] - views
    if extra < 0:
        raise ScanError(f"{path} describes {views} frames, but its folder holds {views + extra}")
    if extra:
        found.keys = np.repeat([PROJECTION, UNUSED], [views, extra])
        found.notes.append(f"left out {extra} alignment frames")
    if arc := keys.number("ScanRange", 0.0):
        found.angles = Listed(np.arange(views) * arc / views, path.name, "degrees", certain=True)
    if pixel := keys.optional("PixelSize"):
        found.pixel_size, found.unit = pixel, "um"
    images = images_in(path.parent)

    def named(pattern: str) -> list[Path]:
        return [image for image in images if re.fullmatch(pattern, image.stem, re.I)]

    # The last number of a flat counts the projections before it. refHST is the median of a group.
    if flats := named(r"refHST\d+") or named(r"ref\d+_\d+"):
        stack = found.parts["flats"] = open_series(flats)
        before = np.array([int(re.findall(r"\d+", flat.stem)[-1]) for flat in flats])
        found.flat_views = np.minimum(before, views)[stack.owners[:, 0]]
    if darks := named(r"dark(HST\d*)?"):
        found.parts["darks"] = open_series(darks)
    elif darks := named(r"darkend\d+"):
        dark = found.parts["darks"] = open_image(darks[0])
        if len(dark.shape) == 2 and (count := keys.count("DARK_N", 1, least=0)) > 1:
            found.parts["darks"] = InMemory.of(dark.path, dark.name, dark.whole() / count)
            found.notes.append(f"{dark.name} is taken as the sum of {count} darks")
    return found


def _is_esrf(path: Path, start: bytes) -> bool:
    return path.suffix.lower() == ".info" and mentions(start, "TOMO_N=")


ESRF = Format("ESRF", _is_esrf, _read_esrf, is_header=bool)
