"""Laboratory cone-beam scanners: a header of text beside a TIFF for each view.

What a header says of the geometry goes into the `Setup`, or else is marked there as `Unread`.
"""

from __future__ import annotations

import math
import os
import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from fastel import _checks
from fastel._checks import Array
from fastel._io.errors import ScanError, listed
from fastel._io.frames import FRAME_BY_FRAME
from fastel._io.read.angles import read_angle_text
from fastel._io.read.found import PROJECTION, UNUSED, Choices, Format, Found, Listed
from fastel._io.read.scanners import ROUNDING, frames_of, numbered_files
from fastel._io.read.series import Series, entries, is_image, natural_order, open_series
from fastel._io.read.text import NUMBER, Keys, mentions, read_text
from fastel._io.scan import MILLIMETRES, Part, Setup, Unread, length_unit

_OBLONG = 20  # no scanner's pixel is more times as long as it is wide
_STEEPEST = 80  # degrees by which an axis may lean towards the source
_MOST_ROLL = 45


def _within(keys: Keys, key: str, limit: float, what: str) -> float:
    """A number that is zero by default, and that no real scanner has beyond a limit."""
    if abs(value := keys.number(key, 0.0)) > limit:
        raise ScanError(f"{key!r} in {keys.path} is {value:g}, which {what}")
    return value


def _offset(keys: Keys, key: str, extent: float) -> float:
    """A displacement on a detector of this extent, which may end up just beside it."""
    return _within(keys, key, 1.5 * extent, "is far off the detector")


def _angle(keys: Keys, key: str, limit: float) -> float:
    return math.radians(_within(keys, key, limit, f"is over {limit} degrees"))


def _check_pixel(keys: Keys, names: str, width: float, height: float, found: Found) -> None:
    """Refuse a pixel that no detector has at this distance, as when units are mixed."""
    assert found.setup.distances is not None
    rows, columns = found.data.shape[1:]
    if not 1 / _OBLONG < height / width < _OBLONG:
        raise ScanError(f"{names} in {keys.path} make a pixel {width:g} wide and {height:g} high")
    if max(rows * height, columns * width) > 2 * sum(found.setup.distances):
        raise ScanError(
            f"{names} in {keys.path} make a cone of over 90 degrees: the lengths are not all in "
            f"the same unit"
        )


def _without_repeat(found: Found, views: int) -> None:
    if found.data.shape[0] > views:
        found.keys = np.append(np.full(views, PROJECTION), UNUSED)
        found.notes.append("left out the last frame, which is beyond the header's count")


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


# Nikon and X-Tek: NAME.xtekct, or NAME.xtekhelixct

_NIKON_SECTIONS = ("XTekCT", "XTekHelixCT")
_AXIS_KEYS = ("ObjectOffsetX", "ObjectRoll", "CentreOfRotationTop", "CentreOfRotationBottom")
_LINEAR = {"CoefX0": 0, "CoefX1": 1, "CoefX2": 0, "CoefX3": 0, "CoefX4": 0}
_TABLES = {"_ctdata.txt": -1, ".ang": 1}  # with the sign that turns their angles into ours


def _read_nikon(path: Path, choices: Choices) -> Found:
    keys = Keys.of_ini(path, *_NIKON_SECTIONS)
    views, name = keys.count("Projections"), keys.text("Name", "")
    files = numbered_files(
        path, _nikon_folder(keys), name + keys.text("InputSeparator", ""), path.stem
    )
    found = Found("Nikon", frames_of(path, files, views, views + 1), files=[path])
    _without_repeat(found, views)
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
    found.setup = Setup(distances=distances)
    _check_pixel(keys, "'DetectorPixelSizeX' and 'DetectorPixelSizeY'", width, height, found)
    placed, zoom = _with_axis(keys, found), sum(distances) / distances[0]
    stage, roll = _nikon_axis(placed, zoom, columns * width, rows * height)
    offset = stage * zoom - _offset(keys, "DetectorOffsetX", columns * width)
    found.setup = Setup(
        distances=distances,
        cone=True,
        row_pitch=None if height == width else height,
        center=(columns - 1) / 2 + offset / width if offset or stage else None,
        center_row=(rows - 1) / 2 + _offset(keys, "DetectorOffsetY", rows * height) / height,
        roll=roll or None,
        open_beam=keys.optional("WhiteLevel"),
        tilt=_angle(keys, "ObjectTilt", _STEEPEST) or _angle(placed, "ObjectTilt", _STEEPEST),
        stage_offset=stage,
        unread=_nikon_unread(keys, width / zoom),
    )
    if any(keys.number(key, linear) != linear for key, linear in _LINEAR.items()):
        found.notes.append("the header's polynomial against beam hardening is not applied")
    return found


def _nikon_unread(keys: Keys, voxel: float) -> Unread | None:
    """Public readers list these keys, but do not say what they mean."""
    name = keys.path.name
    drift = keys.number("ObjectOffsetXEnd", 0.0) - keys.number("ObjectOffsetXStart", 0.0)
    if abs(drift) > voxel:
        return Unread(f"'ObjectOffsetXStart' and 'ObjectOffsetXEnd' in {name} make the axis drift")
    found = None
    if "[xtekhelixct]" in read_text(keys.path).lower():
        pitch = keys.text("Pitch", "not given")[:20]
        found = Unread(
            f"{name} is of a helical scan, and the unit of its 'Pitch' ({pitch}) is not documented",
            ("helical_pitch",),
        )
    if abs(keys.number("ObjectOffsetY", 0.0)) > voxel:
        reason = f"the direction of 'ObjectOffsetY' in {name} is not documented"
        found = Unread(reason, ("source_origin",)).beside(found)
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
    return Keys.of_ini(copy, *_NIKON_SECTIONS)


def _nikon_axis(keys: Keys, zoom: float, width: float, height: float) -> tuple[float, float]:
    """The turntable's offset, and its roll. Older files give them on the detector."""
    offset = _offset(keys, "ObjectOffsetX", width / zoom)
    roll = _angle(keys, "ObjectRoll", _MOST_ROLL)
    if offset or roll:
        return offset, roll
    top, bottom = (_offset(keys, f"CentreOfRotation{end}", width) for end in ("Top", "Bottom"))
    return (top + bottom) / 2 / zoom, -math.atan((top - bottom) / height)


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


def _is_nikon(path: Path, start: bytes) -> bool:
    return any(mentions(start, f"[{section}]") for section in _NIKON_SECTIONS)


NIKON = Format("Nikon", _is_nikon, _read_nikon, is_header=bool)


# GE and Waygate phoenix: NAME.pca

_PCA_MODES = ("Multiscan", "Trajectory", "Helix")  # sections of orbits that are not one circle


def _read_phoenix(path: Path, choices: Choices) -> Found:
    keys = Keys.of_ini(path, "Geometry", "CT", "Image")
    views = keys.count("NumberImages")
    files = numbered_files(path, path.parent, path.stem)
    found = Found("GE phoenix", frames_of(path, files, views, views + 1), files=[path], unit="mm")
    _without_repeat(found, views)
    if arc := keys.number("RotationSector", 0.0):
        found.angles = Listed(np.arange(views) * arc / views, path.name, "degrees", certain=True)
    distances = cone_distances(keys, "FOD", "FDD")
    binning = binning_since(keys, found, "DimY", "DimX") if "DimX" in keys else 1
    (rows, columns), zoom = found.data.shape[1:], sum(distances) / distances[0]
    found.setup = Setup(distances=distances)
    width, height = _phoenix_pixel(keys, zoom)
    if width and height:
        found.pixel_size = width * binning
        _check_pixel(keys, "the sizes of the voxel or pixel", width, height, found)

    def index(key: str, count: int) -> float:
        place = _within(keys, key, 2 * count * binning, "is far off the detector")
        return (place + 0.5) / binning - 0.5 if place else (count - 1) / 2

    center = index("cx", columns) + _offset(keys, "CalibValue", columns * binning) / binning
    modes = [name for name in _PCA_MODES if Keys.of_ini(path, name).number("Active", 0.0)]
    reason = f"{path.name} has [{''.join(modes[:1])}] active, whose orbit is not documented"
    found.setup = Setup(
        distances=distances,
        cone=True,
        row_pitch=height * binning if height and height != width else None,
        center=None if center == (columns - 1) / 2 else center,
        center_row=index("cy", rows),
        roll=_angle(keys, "DetectorRot", _MOST_ROLL) or None,
        open_beam=keys.optional("FreeRay"),
        tilt=_angle(keys, "Tilt", _STEEPEST),
        unread=Unread(reason, ("helical_pitch",)) if modes else None,
    )
    return found


def _phoenix_pixel(keys: Keys, zoom: float) -> tuple[float | None, float | None]:
    """The width and height of a stored pixel. The voxel includes any binning."""
    if voxel := keys.optional("VoxelSizeX"):
        return voxel * zoom, (keys.optional("VoxelSizeY") or voxel) * zoom
    camera = Keys.of_ini(keys.path, "Detector")
    width = None if camera.number("Binning", 0.0) else camera.optional("PixelsizeX")
    return width, width and (camera.optional("PixelsizeY") or width)


def _is_phoenix(path: Path, start: bytes) -> bool:
    # The vendor's reconstruction repeats these keys in NAME.pcr.
    return path.suffix.lower() == ".pca" and mentions(start, "[Geometry]", "FDD=", "FOD=")


PHOENIX = Format("GE phoenix", _is_phoenix, _read_phoenix, is_header=bool)


# Bruker SkyScan: PREFIX.log. The parts of a stacked scan are PREFIX~00, PREFIX~01 and so on.

_DIRECTIONS = {"cw": 1, "cc": -1, "ccw": -1}  # of the object, seen from above
_AGREE = 0.03  # between the log's two statements of the pixel size, one of which is calibrated
_RATIOS = ("Camera X/Y Ratio", "CameraXYRatio")
_POSITION = "Scanning position"
_TS_HEAD = 5  # lines above the table of shifts


def _skyscan_keys(path: Path) -> Keys:
    return Keys.of_ini(path, "System", "Acquisition")


def _stack_of(path: Path) -> str | None:
    """The name that the parts of a log's scan share, if it is stacked."""
    keys = _skyscan_keys(path)
    if keys.count("Number of connected scans", 1, least=0) < 2:
        return None
    return re.sub(r"~\d+_?$", "", keys.text("Filename Prefix", path.stem)).lower()


def _is_part(path: Path) -> bool:
    return re.search(r"~\d+_?$", path.stem) is not None


def _read_skyscan(path: Path, choices: Choices) -> Found:
    """A part's own log gives that part, and the main log all of them."""
    stack = _stack_of(path)
    if stack is not None and not _is_part(path):
        logs = (file for file in entries(path.parent)[0] if file.suffix.lower() == ".log")
        if parts := [log for log in logs if _is_part(log) and _stack_of(log) == stack]:
            return _read_stack([path, *parts], choices)
    return _read_part(path, alone=True)


def _read_stack(logs: list[Path], choices: Choices) -> Found:
    stacks, paths = set(map(_stack_of, logs)), natural_order(list(filter(_is_part, logs)))
    if len(stacks) > 1 or None in stacks or not paths:
        names = listed(log.name for log in logs)
        raise ScanError(f"{logs[0].parent} holds several scans: name the header of one ({names})")
    if len(paths) == 1:
        return _read_part(paths[0], alone=True)
    each = [_read_part(path, alone=False) for path in paths]
    first = each[0]

    def lengths(one: Found) -> list[float]:
        sizes = one.pixel_size or 0, one.setup.row_pitch or 0, (one.setup.center_row or 0) + 0.5
        return [*one.data.shape[1:], *(one.setup.distances or ()), *sizes]

    files, roles, degrees, shifts, parts = [], [], [], [], []
    heights: list[float] = []
    for path, one in zip(paths, each, strict=True):
        if not np.allclose(lengths(one), lengths(first), rtol=1e-4):
            raise ScanError(
                f"{path} and {paths[0].name} differ in their frames, pixel, distances or optical "
                f"axis, so they cannot be joined: name the log of one part"
            )
        assert isinstance(one.data, Series) and isinstance(one.angles, Listed)
        start, count = len(heights), len(one.angles.values)
        files += [image.path for image in one.data.images]
        roles += [PROJECTION] * count + [UNUSED] * (one.data.shape[0] - count)
        degrees.append(one.angles.values)
        heights += [_position(_skyscan_keys(path))] * count
        shifts.append(np.zeros((count, 2)) if one.setup.shifts is None else one.setup.shifts)
        parts.append(Part(range(start, start + count), one.setup.center, one.setup.open_beam))
    _check_steps(paths, [heights[part.views.start] for part in parts], first)
    found = replace(first, data=replace(open_series(files), axes=FRAME_BY_FRAME))
    found.keys = np.array(roles)
    found.angles = Listed(np.concatenate(degrees), paths[0].name, "degrees", certain=True)
    found.files = [*logs, *(file for one in each for file in one.files)]
    found.notes = list(dict.fromkeys(note for one in each for note in one.notes))
    if len(paths) != (stated := _skyscan_keys(paths[0]).count("Number of connected scans")):
        found.notes.append(f"the logs speak of {stated} stacked scans, and {len(paths)} are here")
    found.setup = replace(
        first.setup,
        heights=np.subtract(heights, heights[0]),
        shifts=np.concatenate(shifts) if any(map(np.any, shifts)) else None,
        parts=tuple(parts),
        unread=next((one.setup.unread for one in each if one.setup.unread), None),
    )
    return found


def _position(keys: Keys) -> float:
    """The height of the stage, in mm."""
    match = re.fullmatch(rf"({NUMBER})\s*(\D*)", text := keys.text(_POSITION))
    if match is None or (unit := length_unit(match[2] or "mm")) is None:
        raise ScanError(f"{_POSITION!r} in {keys.path} is {text[:40]!r}, which is not a length")
    return keys.parse(_POSITION, match[1]) * MILLIMETRES[unit]


def _check_steps(paths: list[Path], heights: list[float], part: Found) -> None:
    """Refuse parts that lie on one another, or nowhere near."""
    assert part.setup.distances is not None and part.pixel_size is not None
    near, far = part.setup.distances
    voxel, order = (
        (part.setup.row_pitch or part.pixel_size) * near / (near + far),
        np.argsort(heights),
    )
    for at, step in enumerate(np.diff(np.sort(heights))):
        if not voxel < step < 3 * part.data.shape[1] * voxel:
            raise ScanError(
                f"{_POSITION!r} in {paths[order[at + 1]]} is {step:g} mm from that in "
                f"{paths[order[at]].name}, but a part is {part.data.shape[1] * voxel:g} mm high: "
                f"name the log of one part"
            )


def _read_part(path: Path, alone: bool) -> Found:
    keys = _skyscan_keys(path)
    views = keys.count("Number of Files")
    digits = f"{{{min(keys.count('Filename Index Length', 4), 4)},}}"
    files = numbered_files(
        path, path.parent, keys.text("Filename Prefix", ""), path.stem, digits=digits
    )
    found = Found("SkyScan", frames_of(path, files, views, views + 1), files=[path], unit="mm")
    spiral = keys.word("Scanning Trajectory", "round") != "round"
    degrees = _skyscan_degrees(keys, views)
    if extra := found.data.shape[0] - len(degrees):
        found.keys = np.repeat([PROJECTION, UNUSED], [len(degrees), extra])
        found.notes.append(f"left out {extra} frames beyond the end of the turn")
    found.angles = Listed(degrees, path.name, "degrees", certain=True)
    binning = binning_since(keys, found, "Number of Rows", "Number of Columns")
    distances = cone_distances(keys, "Object to Source (mm)", "Camera to Source (mm)")
    width, height = _skyscan_pixel(keys, sum(distances) / distances[0], found.notes)
    found.pixel_size, found.setup = width * binning, Setup(distances=distances)
    _check_pixel(keys, "'Image Pixel Size' or 'Camera X/Y Ratio'", width, height, found)
    rows, columns = found.data.shape[1:]
    line = _within(keys, "Optical Axis (line)", 2 * rows * binning, "is far off the detector")
    shift = _post_alignment(path, keys, columns * binning) / binning
    flat = keys.word("Flat Field Correction", "on").startswith("on")
    reason = f"{path.name} is of a spiral scan, and its pitch is not read"
    found.setup = Setup(
        distances=distances,
        cone=True,
        row_pitch=None if height == width else height * binning,
        center=(columns - 1) / 2 + shift if shift else None,
        center_row=(line / binning or rows / 2) - 0.5,
        roll=_angle(keys, "Image Rotation", _MOST_ROLL) or None,
        open_beam=keys.optional("Reference Intensity") if flat else None,
        shifts=_skyscan_shifts(keys, found, len(degrees), binning),
        unread=Unread(reason, ("helical_pitch",)) if spiral else None,
    )
    if alone and (parts := keys.count("Number of connected scans", 1, least=0)) > 1:
        found.notes.append(f"this is one of {parts} stacked scans; their folder gives them all")
    return found


def _skyscan_degrees(keys: Keys, views: int) -> Array:
    """The angles within one turn."""
    step, word = keys.positive("Rotation Step (deg)"), keys.word("Rotation Direction", "cw")
    if word not in _DIRECTIONS:
        raise ScanError(f"'Rotation Direction' in {keys.path} is neither CW nor CC")
    if keys.word("Use 360 Rotation", "no") == "yes":
        for count in sorted((views, views - 1), key=lambda count: abs(count * step - 360)):
            if count and abs(360 / count - step) <= ROUNDING:
                step, views = 360 / count, count
                break
    return _DIRECTIONS[word] * step * np.arange(views)


def _skyscan_binning(keys: Keys) -> tuple[int, int]:
    binning = re.fullmatch(r"([1-9]\d?)[x\xd7]([1-9]\d?)", keys.word("Camera binning", "1x1"))
    if binning is None:
        raise ScanError(f"'Camera binning' in {keys.path} is not like 2x2")
    return int(binning[1]), int(binning[2])


def _skyscan_pixel(keys: Keys, magnification: float, notes: list[str]) -> tuple[float, float]:
    """The width and height of a pixel on the camera, in mm. That at the object is calibrated."""
    width = (keys.optional("Image Pixel Size (um)") or 0) * magnification / 1000
    across, down = _skyscan_binning(keys)
    if not width or ("Camera Pixel Size (um)" in keys and "Camera binning" in keys):
        camera = keys.positive("Camera Pixel Size (um)") / 1000 * across
        if width and not math.isclose(width, camera, rel_tol=_AGREE):
            warning = (
                f"the image pixel size in {keys.path.name} implies a pixel of {width:.5g} mm, "
                f"which is used, but the camera's is {camera:.5g} mm"
            )
            notes.append(warning)
            _checks.warn(warning)
        width = width or camera
    ratio = next((keys.optional(key) for key in _RATIOS if key in keys), None) or 1.0
    if ratio != 1:
        notes.append(f"by the camera's X/Y ratio, a pixel is {ratio:g} times as high as wide")
    return width, width * (ratio * down / across)


def _skyscan_shifts(keys: Keys, found: Found, views: int, binning: float) -> Array | None:
    """The table that corrects thermal drift: a row for each view, in the camera's own pixels."""
    name = re.compile(rf"{re.escape(keys.path.stem)}_*(i?ts)?\.csv", re.I)
    tables = sorted(file for file in entries(keys.path.parent)[0] if name.fullmatch(file.name))
    if not tables:
        return None
    lines = [line for line in read_text(tables[-1]).splitlines()[_TS_HEAD:] if line.strip()]
    cells = [[cell.strip() for cell in line.rstrip(", ").split(",")[-2:]] for line in lines]
    numeric = all(len(row) == 2 and all(re.fullmatch(NUMBER, x) for x in row) for row in cells)
    if not numeric or len(cells) - views not in (0, 1, 2):
        if tables[-1].stem.lower() == keys.path.stem.lower():  # which may well be the user's own
            found.notes.append(f"{tables[-1].name} is no table of shifts, and is not used")
            return None
        raise ScanError(f"{tables[-1]} is not a table of shifts for {views} views: move it away")
    shifts = np.array(cells[:views], float) / _skyscan_binning(keys) / binning
    if (np.abs(shifts) > np.array(found.data.shape[:0:-1]) / 2).any():
        raise ScanError(f"the shifts in {tables[-1]} move views off the detector")
    found.files.append(tables[-1])
    return shifts if shifts.any() else None


def _post_alignment(path: Path, keys: Keys, columns: float) -> float:
    """The axis's offset in pixels, if the vendor's program has reconstructed the scan."""
    later = Keys.of_ini(path, "Reconstruction")
    part = keys.count("Current scan number", 1, least=0) - 1
    for key in (f"Sub-scan post alignment [{part}]", "Postalignment"):
        if key in later:
            if abs(shift := later.parse(key, later.every(key)[-1])) > columns:
                raise ScanError(f"{key!r} in {path} is {shift:g}, which is far off the detector")
            return shift
    return 0.0


def _is_skyscan(path: Path, start: bytes) -> bool:
    return mentions(start, "[System]", "[Acquisition]", "to Source (mm)")


SKYSCAN = Format("SkyScan", _is_skyscan, _read_skyscan, is_header=bool, read_several=_read_stack)


# Headers that are not read, but show that the beam is a cone

_SUFFIXES = {
    ".pca": "GE phoenix", ".pcr": "GE phoenix", ".pcp": "GE phoenix", ".pcj": "GE phoenix",
    ".xtekct": "Nikon", ".xtekhelixct": "Nikon", ".nsipro": "North Star", ".nsiprg": "North Star",
    ".txrm": "Zeiss Xradia", ".rsq": "Scanco",
}  # fmt: skip
_TEXTS = (".xml", ".ini", ".cfg", ".txt", ".log", ".json", ".yaml", ".yml", ".par")
_HEADER = 2**16  # bytes that are searched
_SOURCE, _JOIN = r"(source|src|focus|tube)", r"[-_ ]?(to|2)?[-_ ]?"
_DISTANCES = [
    re.compile(rf"\b({short})\b|{_SOURCE}{_JOIN}({end})|({end}){_JOIN}{_SOURCE}", re.I)
    for short, end in (("fod|sod|fcd", "obj|origin|axis"), ("fdd|sdd|sid", "det|camera|image"))
]


def unread_header(folder: Path) -> Unread | None:
    """A file that is a cone-beam scanner's by its name, or since it gives both distances."""
    for file in sorted(entries(folder)[0]):
        maker = _SUFFIXES.get(file.suffix.lower())
        if maker is None and file.suffix.lower() in _TEXTS:
            try:
                with file.open("rb") as opened:
                    text = opened.read(_HEADER).replace(b"\0", b"").decode("latin-1")
            except OSError:
                continue
            maker = "cone-beam" if all(key.search(text) for key in _DISTANCES) else None
        if maker is not None:
            reason = f"{file.name} is of a {maker} scanner, but its geometry is not read"
            return Unread(reason, ("source_origin", "cone"))
    return None
