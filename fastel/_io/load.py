"""`load`: from a path and a few options to a `Scan`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._io.angle_sources import find_angles
from fastel._io.angles import in_radians, without_rests
from fastel._io.axes import Order, parse_axes, settle, spell
from fastel._io.catalogue import unit_of
from fastel._io.companions import Companions
from fastel._io.errors import ScanError, option
from fastel._io.found import FLAT, PROJECTION, Choices, Found, Listed
from fastel._io.paths import PathLike, open_any
from fastel._io.scan import Scan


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
) -> Scan:
    """Open a scan. Its frames are checked now, and read when they are indexed.

    Parameters
    ----------
    path : path-like
        An HDF5 (DXchange, NXtomo), TIFF, PNG, FITS, EDF, NumPy, MATLAB, MRC, Interfile or DICOM NM
        file, a folder of images, a pattern such as ``"scan/proj_*.tif"``, or the folder or header
        of a Nikon, SkyScan, TOMCAT or ESRF scan.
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
    choices = Choices(
        dataset,
        None if window is None else _checks.integer("window", window),
        None if sort_by is None else _checks.integer("sort_by", sort_by),
    )
    found, listed = _open(Path(path).expanduser().absolute(), choices, angles)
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
    path: Path, choices: Choices, angles: ArrayLike | PathLike | None
) -> tuple[Found, Listed | None]:
    """The projections and their angles. Names that hold the angles may put the files in order."""
    found = open_any(path, choices)
    data = found.data
    found.files[:0] = data.verify()
    found.notes += data.notes
    data.check_numeric()
    if len(data.shape) not in (2, 3):
        raise ScanError(f"{data.name} has shape {data.shape}; a scan has two or three axes")
    listed = find_angles(found, angles)
    if found.uneven and listed is not None and listed.is_range:
        raise ScanError(f"{found.uneven}, so a range does not tell the angles: list them in a file")
    if found.numbering is not None and choices.sort_by is None:
        values = listed.values if listed else None
        if listed is not None and listed.is_range:
            values = np.linspace(listed.values[0], listed.values[1], len(found.numbering.files))
        if better := found.numbering.better_order(values):
            return _open(path, replace(choices, sort_by=better), angles)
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
