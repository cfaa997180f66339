"""`load`: from a path and a few options to a `Scan`."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._io import angles as angle_rules
from fastel._io import arrays, folders, images, named
from fastel._io.angle_text import named_unit, read_angle_text
from fastel._io.axes import Order, frame_order, parse_axes, settle, spell
from fastel._io.errors import ScanError
from fastel._io.formats import format_of, open_any
from fastel._io.found import Found
from fastel._io.frames import LazyFrames
from fastel._io.scan import Scan
from fastel._io.stored import Stored

PathLike = str | os.PathLike[str]


def load(
    path: PathLike,
    *,
    dataset: str | None = None,
    flats: PathLike | None = None,
    darks: PathLike | None = None,
    angles: ArrayLike | PathLike | None = None,
    angle_unit: str | None = None,
    endpoint: bool | None = None,
    axes: str | None = None,
) -> Scan:
    """Open a scan. Its frames are checked now, and read when they are indexed.

    Parameters
    ----------
    path : path-like
        An HDF5 (DXchange, NXtomo), TIFF, PNG, NumPy, MATLAB or MRC file, a folder of images, or
        a pattern such as ``"scan/proj_*.tif"``.
    dataset : str, optional
        The name of the projections, in a file where several arrays could be them.
    flats, darks : path-like, optional
        The name of a dataset in the file, or another file, folder or pattern.
    angles : array_like or path-like, optional
        Radians, the name of a dataset, a text or .npy file, or a range in degrees such as
        ``"0:180"``. By default, those that the scan holds.
    angle_unit : {"degrees", "radians"}, optional
        The unit of the angles, where their file and values do not settle it.
    endpoint : bool, optional
        Whether the last view lies at the end of a range. By default the data decide.
    axes : str, optional
        The order in which the projections are stored, such as ``"columns,views"`` or
        ``"rows,views,columns"``. By default the file, the number of angles or the data decide.

    Returns
    -------
    Scan
        With ``projections`` of shape (views, rows, columns), ``flats``, ``darks``, ``angles`` in
        radians, and ``notes`` on what was assumed.

    Raises
    ------
    ValueError
        If the file is foreign, damaged, incomplete or ambiguous.
    FileNotFoundError
        If there is no such file.
    """
    _checks.choice("angle_unit", angle_unit, ("degrees", "radians", None))
    found = open_any(Path(path).expanduser().absolute(), dataset)
    data, files = found.data, found.data.verify()
    arrays.check_numeric(data)
    if len(data.shape) not in (2, 3):
        raise ScanError(f"{data.name} has shape {data.shape}; a scan has two or three axes")
    for role, given in (("flats", flats), ("darks", darks)):
        _attach(found, role, given)
    listed = _find_angles(found, angles, files)
    order = _order(found, axes, listed)
    frames = _frames(found, order, files, own={"flats": flats is None, "darks": darks is None})
    projections = frames["projections"]
    flat_views = None
    if found.keys is not None and flats is None and (found.keys == 1).any():
        flat_views = np.cumsum(found.keys == 0)[found.keys == 1]
    positions = found.parts.get("positions")
    if positions is not None and np.prod(positions.shape) != projections.shape[2]:
        positions = None
    return Scan(
        projections=projections,
        flats=frames.get("flats"),
        darks=frames.get("darks"),
        angles=_radians(found, listed, projections, angle_unit, endpoint),
        flat_views=flat_views,
        mask=frames.get("mask"),
        background=frames.get("background"),
        positions=None if positions is None else positions.whole().ravel().astype(float),
        pixel_size=found.pixel_size,
        unit=found.unit if positions is None else named.length_unit(positions),
        format=found.format,
        files=tuple(dict.fromkeys(files)),
        notes=tuple(found.notes),
        _emission=named.leaf(data.name) == "prompts",
    )


@dataclass(frozen=True)
class _Listed:
    """Angles as their origin gives them: a list, or the two ends of a range."""

    values: Array
    origin: str
    unit: str | None = None
    is_range: bool = False
    certain: bool = False  # the unit is not in question


def _attach(found: Found, role: str, given: PathLike | None) -> None:
    """Open the flats or darks that the caller names, or those that lie beside the scan."""
    if given is None:
        if role in found.loose:
            nearby = found.loose[role]
            found.parts[role] = images.open_series(nearby)
            more = f" and {len(nearby) - 1} more" if len(nearby) > 1 else ""
            found.notes.append(f"{role} from {nearby[0].name}{more} in {nearby[0].parent}")
        return
    item, path = (
        named.lookup(found.catalogue, os.fspath(given)),
        Path(given).expanduser().absolute(),
    )
    if item is None and path.is_file():
        other = open_any(path)
        item = other.parts.get(role, other.data)
        if other.keys is not None:
            raise ScanError(f"{path} is a scan of its own, not a stack of {role}")
    elif item is None:
        files = folders.images_in(path) if path.is_dir() else folders.matching(path)
        if not files:
            raise FileNotFoundError(f"{role}: there is no dataset or image at {os.fspath(given)}")
        item = images.open_series(files)
    found.parts[role] = item


def _find_angles(found: Found, given: Any, files: list[Path]) -> _Listed | None:
    item = found.parts.get("angles")
    if given is None and item is None:
        given = found.default_angles
        if given is None:
            return None
        if isinstance(given, str):
            found.notes.append(f"the file lists no angles: {given} degrees assumed, as is standard")
    if given is not None and not isinstance(given, str | os.PathLike):
        values = _checks.real_array("angles", given).ravel()
        return _Listed(values, "the array given", "radians", certain=True)
    if given is not None:
        text = os.fspath(given)
        if ends := angle_rules.parse_range(text):
            return _Listed(np.array(ends), text, is_range=True)
        item, path = named.lookup(found.catalogue, text), Path(text).expanduser().absolute()
        if item is None and not path.is_file():
            raise FileNotFoundError(
                f"angles: {text} is no file, no dataset of the scan and no range such as 0:180"
            )
        if item is None and format_of(path) is None:
            files.append(path)
            values, unit = read_angle_text(path)
            tilts = path.suffix in (".tlt", ".rawtlt")
            return _Listed(values, path.name, unit or ("degrees" if tilts else None))
        if item is None:
            other = open_any(path)
            item = other.parts.get("angles", other.data)
    assert item is not None
    files += item.verify()
    arrays.check_numeric(item)
    if sum(size > 1 for size in item.shape) > 1:
        raise ScanError(f"the angles in {item.name} have shape {item.shape}, and are not a list")
    unit = named_unit(item.unit) or named_unit(item.name.rsplit("/", 1)[-1])
    if item.unit and not named_unit(item.unit):
        found.notes.append(f"the unit {item.unit!r} of {item.name} is not known")
    return _Listed(item.whole().ravel().astype(float), item.name, unit)


def _order(found: Found, axes: str | None, listed: _Listed | None) -> Order:
    data = found.data
    if axes is not None:
        order = parse_axes(axes, len(data.shape))
        if order is None:
            names = "views, rows and columns" if len(data.shape) == 3 else "views and columns"
            raise ScanError(
                f"axes must list {names} in the order of the shape {data.shape}, not {axes!r}"
            )
        return order
    counts = []
    if listed is not None and not listed.is_range:
        counts = [len(listed.values)]
        if counts[0] not in data.shape:
            counts = [len(angle_rules.without_rests(listed.values))]
    order, reason = settle(found, counts, strict=listed is not None)
    if reason:
        found.notes.append(f"axes stored as {spell(order)} ({reason})")
    return order


def _frames(
    found: Found, order: Order, files: list[Path], own: dict[str, bool]
) -> dict[str, LazyFrames]:
    stack = LazyFrames(found.data, order)
    frames = {"projections": stack}
    for role in ("flats", "darks", "mask", "background"):
        item: Stored | None = found.parts.get(role)
        if item is None:
            continue
        files += item.verify()
        if 0 in item.shape:
            continue
        arrays.check_numeric(item)
        axes = frame_order(item, found.data, order)
        if role in ("mask", "background"):
            if axes is None or len(LazyFrames(item, axes)) not in (1, len(stack)):
                found.notes.append(f"{item.name} {item.shape} does not fit the data, and is unused")
                continue
        elif axes is None:
            raise ScanError(
                f"the {role} in {item.name} have shape {item.shape}, which does not fit "
                f"projections of {stack.shape[1]} rows and {stack.shape[2]} columns"
            )
        frames[role] = LazyFrames(item, axes)
    if found.keys is not None:
        for key, role in enumerate(("projections", "flats", "darks")):
            if (found.keys == key).any() and own.get(role, True):
                frames[role] = stack.select(found.keys == key)
    return frames


def _radians(
    found: Found,
    listed: _Listed | None,
    frames: LazyFrames,
    unit: str | None,
    endpoint: bool | None,
) -> Array | None:
    """One angle for each projection."""
    if listed is None:
        return None
    values, count = listed.values, len(frames)
    if listed.is_range:
        if found.gap:
            raise ScanError(
                f"{found.gap}, so a range does not tell the angles: list them in a file"
            )
        start, stop = np.rad2deg(values) if unit == "radians" else values
        radians, note = angle_rules.spread(start, stop, frames, endpoint)
        found.notes.append(note)
        return radians
    if found.keys is not None and len(values) == len(found.keys):
        values = values[found.keys == 0]
    if not np.isfinite(values).all():
        raise ScanError(f"the angles in {listed.origin} hold NaN or infinity")
    if len(values) != count and not listed.certain:
        moving = angle_rules.without_rests(values)
        if len(moving) == count:
            extra = len(values) - count
            found.notes.append(f"left out {extra} repeated angles at the ends of {listed.origin}")
            values = moving
    if len(values) != count:
        raise ScanError(
            f"{listed.origin} has {len(values)} angles, but the scan {found.data.shape} has "
            f"{count} views{'; ' + found.gap if found.gap else ''}"
        )
    if unit is None and not listed.certain:
        unit, reason = angle_rules.infer_unit(values, listed.unit, listed.origin)
        found.notes.append(f"angles from {listed.origin}, in {unit} ({reason})")
    return np.deg2rad(values) if unit == "degrees" else values.copy()
