"""`load`: from a path and a few options to a `Scan`, with its angles, flats and darks."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._io.errors import ScanError, option
from fastel._io.frames import LazyFrames, StoredArray
from fastel._io.read.angles import (
    in_radians,
    named_unit,
    parse_range,
    read_angle_text,
    without_rests,
)
from fastel._io.read.axes import Order, frame_order, parse_axes, settle, spell
from fastel._io.read.formats import format_of, open_any
from fastel._io.read.found import DARK, FLAT, PROJECTION, Choices, Found, Guess, Listed, unit_of
from fastel._io.read.roles import contradiction
from fastel._io.read.series import images_in, matching, open_series
from fastel._io.read.vectors import use_vectors
from fastel._io.scan import PathLike, Scan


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
    window: int | None = None,
    sort_by: int | None = None,
    vectors: ArrayLike | PathLike | None = None,
) -> Scan:
    """Open a scan. Its frames are checked now, and read when they are indexed.

    Parameters
    ----------
    path : path-like
        An HDF5 (DXchange, NXtomo), TIFF, PNG, FITS, EDF, NumPy, MATLAB, MRC, Interfile or DICOM NM
        file, a folder of images, a pattern such as ``"scan/proj_*.tif"``, or the folder or header
        of a Nikon, SkyScan, GE phoenix, TOMCAT or ESRF scan.
    dataset : str, optional
        The name of the projections, in a file where several arrays could be them.
    flats, darks : path-like, optional
        The name of a dataset in the file, or another file, folder or pattern.
    angles : array_like or path-like, optional
        Radians, the name of a dataset, a text or .npy file, or a range in degrees such as
        ``"0:180"``. ``"log.csv:phi"`` names a column. By default, those that the scan holds.
    angle_unit : {"degrees", "radians"}, optional
        The unit of the angles, where their file and values do not settle it.
    endpoint : bool, optional
        Whether the last view lies at the end of a range. By default the data decide.
    axes : str, optional
        The order in which the projections are stored, such as ``"columns,views"`` or
        ``"rows,views,columns"``. By default the file, the number of angles or the data decide.
    window : int, optional
        The energy window of a SPECT scan, from 1. By default, the photopeak.
    sort_by : int, optional
        Which of the numbers in the files' names gives their order, from 1, where they disagree.
    vectors : array_like or path-like, optional
        Any orbit, as ASTRA's twelve columns for each view: an array, the name of a dataset, or a
        text or .npy file. They replace the angles and the geometry that the scan holds.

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

    Examples
    --------
    >>> import numpy as np
    >>> import fastel
    >>> np.savez("scan.npz", projections=np.ones((90, 4, 32)), theta=np.arange(90) * 2.0)
    >>> scan = fastel.load("scan.npz")
    >>> scan.projections.shape
    (90, 4, 32)
    >>> scan.notes
    ('angles from theta, in degrees (as they span 178)',)
    """
    _checks.choice("angle_unit", angle_unit, ("degrees", "radians", None))
    choices = Choices(
        dataset,
        None if window is None else _checks.integer("window", window),
        None if sort_by is None else _checks.integer("sort_by", sort_by),
    )
    found, listed = _open(Path(path).expanduser().absolute(), choices, angles, vectors)
    companions = Companions(found, flats=flats, darks=darks)
    frames = companions.frames(_order(found, axes, listed))
    projections = frames["projections"]
    flat_views = found.flat_views
    if found.keys is not None and (found.keys == FLAT).any():
        flat_views = np.cumsum(found.keys == PROJECTION)[found.keys == FLAT]
    positions = found.parts.get("positions")
    if positions is not None and positions.size != projections.shape[2]:
        positions = None
    return Scan(
        projections=projections,
        flats=frames.get("flats"),
        darks=frames.get("darks"),
        angles=in_radians(found, listed, projections, angle_unit, endpoint) if listed else None,
        flat_views=flat_views if flats is None else None,
        mask=frames.get("mask"),
        background=frames.get("background"),
        positions=None if positions is None else positions.whole().ravel().astype(float),
        pixel_size=found.pixel_size,
        unit=found.unit if positions is None else unit_of(positions),
        format=found.format,
        files=tuple(dict.fromkeys(found.files)),
        notes=tuple(found.notes),
        setup=found.setup,
    )


def _open(
    path: Path,
    choices: Choices,
    angles: ArrayLike | PathLike | None,
    vectors: ArrayLike | PathLike | None,
) -> tuple[Found, Listed | None]:
    """The projections and their angles. Names that hold the angles may put the files in order."""
    found = open_any(path, choices)
    data = found.data
    found.files[:0] = data.verify()
    found.notes += data.notes
    data.check_numeric()
    if len(data.shape) not in (2, 3):
        raise ScanError(f"{data.name} has shape {data.shape}; a scan has two or three axes")
    if vectors is not None and angles is not None:
        raise ScanError(f"give {option('vectors')} or {option('angles')}, not both")
    listed = find_angles(found, angles) if vectors is None else use_vectors(found, vectors)
    if found.uneven and listed is not None and listed.is_range:
        raise ScanError(f"{found.uneven}, so a range does not tell the angles: list them in a file")
    if found.numbering is not None and choices.sort_by is None:
        values = listed.values if listed else None
        if listed is not None and listed.is_range:
            values = np.linspace(listed.values[0], listed.values[1], len(found.numbering.files))
        if better := found.numbering.better_order(values):
            return _open(path, replace(choices, sort_by=better), angles, vectors)
    return found, listed


def _order(found: Found, axes: str | None, listed: Listed | None) -> Order:
    data = found.data
    if axes is not None:
        order = parse_axes(axes, len(data.shape))
        if order is None:
            names = "views, rows and columns" if len(data.shape) == 3 else "views and columns"
            raise ScanError(
                f"axes must list {names} in the order of the shape {data.shape}, not {axes!r}"
            )
        if found.setup.windows and order != (0, 1, 2):
            raise ScanError(f"the header of {data.name} fixes its axes: leave out {option('axes')}")
        return order
    counts = []
    if listed is not None and not listed.is_range:
        counts = [len(listed.values)]
        if counts[0] not in data.shape:
            counts = [len(without_rests(listed.values))]
    order, reason = settle(found, counts, strict=listed is not None)
    if reason:
        found.notes.append(f"axes stored as {spell(order)} ({reason})")
    return order


def find_angles(found: Found, given: ArrayLike | PathLike | None) -> Listed | None:
    """The angles that the user gives, or else those of the scan."""
    if given is None:
        return _own(found, found)
    if not isinstance(given, str | os.PathLike):
        values = _checks.real_array("angles", given).ravel()
        return Listed(values, "the array given", "radians", certain=True)
    text = os.fspath(given)
    if ends := parse_range(text):
        return Listed(np.array(ends), text, is_range=True)
    if item := found.catalogue and found.catalogue.get(text):
        return _from_array(found, item)
    file, _, column = text.rpartition(":")
    for name, part in ((text, None), (file, column)):
        path = Path(name).expanduser().absolute()
        if os.path.isfile(path):
            return _from_file(found, path, part)
    raise FileNotFoundError(
        f"angles: {text} is no file, no dataset of the scan and no range such as 0:180"
    )


def _own(found: Found, source: Found) -> Listed | None:
    angles = source.angles
    if isinstance(angles, StoredArray):
        return _from_array(found, angles)
    if isinstance(angles, Path):
        return _from_file(found, angles)
    if angles is not None and angles.is_range:  # which is a format's default
        found.notes.append(angles.origin)
    return angles


def _from_file(found: Found, path: Path, part: str | None = None) -> Listed:
    found.files.append(path)
    kind = format_of(path)
    if kind is None:
        return read_angle_text(path, part)
    other = open_any(path, Choices(dataset=part))
    return (None if part else _own(found, other)) or _from_array(found, other.data)


def _from_array(found: Found, item: StoredArray) -> Listed:
    found.files += item.verify()
    item.check_numeric()
    if sum(size > 1 for size in item.shape) > 1:
        raise ScanError(f"the angles in {item.name} have shape {item.shape}, and are not a list")
    unit = named_unit(item.unit) or named_unit(item.name.rsplit("/", 1)[-1])
    if item.unit and not named_unit(item.unit):
        found.notes.append(f"the unit {item.unit!r} of {item.name} is not known")
    values = item.whole().ravel().astype(float)
    return Listed(values * (unit.scale if unit else 1), item.name, unit.name if unit else None)


class Companions:
    """Opens them into ``found.parts``: those that the user names, or else those that were found."""

    def __init__(self, found: Found, flats: PathLike | None, darks: PathLike | None) -> None:
        self._found = found
        self._given = {
            role: at for role, at in (("flats", flats), ("darks", darks)) if at is not None
        }
        self._guesses = {r: g for r, g in found.guesses.items() if r not in self._given}
        for role, given in self._given.items():
            found.parts[role] = _named(found, role, given)
        for role, guess in self._guesses.items():
            try:
                source = guess.source
                found.parts[role] = open_series(source) if isinstance(source, list) else source
            except ScanError as error:
                self._reject(role, guess, str(error))

    def frames(self, order: Order) -> dict[str, LazyFrames]:
        """The projections and their companions, by role."""
        found = self._found
        stack = LazyFrames(found.data, order, mirrored=found.data.mirrored)
        frames = {"projections": stack}
        if any(found.data.mirrored):
            sides = " and ".join(
                s for s, m in zip(("rows", "columns"), found.data.mirrored, strict=True) if m
            )
            found.notes.append(
                f"the {sides} are mirrored, as the file says; indices count on the result"
            )
        if found.keys is not None:
            for role, key in (("projections", PROJECTION), ("flats", FLAT), ("darks", DARK)):
                if (found.keys == key).any() and role not in self._given:
                    frames[role] = stack.select(found.keys == key)
        for role in ("flats", "darks", "mask", "background"):
            if role in found.parts and role not in frames:
                own = self._fitted(role, order, stack)
                if own is not None:
                    frames[role] = own
        for role, guess in self._guesses.items():
            if role in frames:
                self._confirm(role, guess, frames)
        return frames

    def _fitted(self, role: str, order: Order, stack: LazyFrames) -> LazyFrames | None:
        found, item = self._found, self._found.parts[role]
        found.files += item.verify()
        if not item.size:
            return None
        item.check_numeric()
        axes = frame_order(item, found.data, order)
        own = None if axes is None else LazyFrames(item, axes, mirrored=found.data.mirrored)
        if role in ("mask", "background") and (own is None or len(own) not in (1, len(stack))):
            found.notes.append(f"{item.name} {item.shape} does not fit the data, and is unused")
            return None
        if own is None:
            fault = (
                f"the {role} in {item.name} have shape {item.shape}, which does not fit "
                f"projections of {stack.shape[1]} rows and {stack.shape[2]} columns"
            )
            self._reject(role, self._guesses.get(role), fault)
        return own

    def _confirm(self, role: str, guess: Guess, frames: dict[str, LazyFrames]) -> None:
        """Keep a guess only if the frames can be what their name suggests."""
        own, views, label = frames.pop(role), frames["projections"], _label(guess)
        reason = contradiction(role, own, views, guess.plain)
        if (
            reason
            and guess.either
            and "darks" not in frames
            and not contradiction("darks", own, views)
        ):
            role, reason = "darks", ""
        if reason:
            self._reject(role, guess, f"the frames of {label} cannot be {role}: {reason}")
        else:
            frames[role] = own
            self._found.notes.append(f"{role} from {label}")

    def _reject(self, role: str, guess: Guess | None, fault: str) -> None:
        """Refuse, unless the name was a mere hint."""
        if guess is None:
            raise ScanError(fault)
        if guess.plain:
            raise ScanError(f"{fault}; name the {role} with {option(role)}, or rename these")
        self._found.notes.append(f"not taken as {role}: {fault}")


def _label(guess: Guess) -> str:
    if isinstance(guess.source, StoredArray):
        return guess.source.name
    first, *more = guess.source
    return f"{first.name}{f' and {len(more)} more' if more else ''} in {first.parent}"


def _named(found: Found, role: str, given: PathLike) -> StoredArray:
    """A dataset of the scan's file, or another file, folder or pattern."""
    if item := found.catalogue and found.catalogue.get(os.fspath(given)):
        return item
    path = Path(given).expanduser().absolute()
    if path.is_file():
        other = open_any(path)
        if other.keys is not None:
            raise ScanError(f"{path} is a scan of its own, not a stack of {role}")
        guess = other.guesses.get(role)
        beside = guess.source if guess and isinstance(guess.source, StoredArray) else None
        return other.parts.get(role) or beside or other.data
    files = images_in(path) if path.is_dir() else matching(path)
    if not files:
        raise FileNotFoundError(f"{role}: there is no dataset or image at {os.fspath(given)}")
    return open_series(files)
