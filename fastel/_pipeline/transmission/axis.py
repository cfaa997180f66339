"""The axis of a transmission scan: read rows for its estimators, and apply what they find.

What the user gives is kept. The rest comes from the data, and from a header only where they are
silent, since vendors do not document their signs.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import binned_index, unbinned_index
from fastel._pipeline import messages
from fastel._pipeline.request import Request
from fastel._pipeline.transmission.scan import Transmission
from fastel._pipeline.transmission.sinograms import Roll
from fastel.preprocess._alignment import LEVELS, SLICES, view_shifts
from fastel.preprocess._axis.estimate import UNSEEN, AxisEstimate, consensus, tilt
from fastel.preprocess._axis.opposite_rays import RowBand, align
from fastel.preprocess._axis.policy import by_height, decide, is_reversed, strengths
from fastel.preprocess._coarse import rms
from fastel.preprocess._frames import bin_pixels

_ROUNDS = 3  # as a tilt also blurs the rows by which it is measured
# A cone's band about the mid-plane is binned and thinned to at most this, which still places the
# axis to a tenth of a pixel on a detector of 2048.
_ROWS, _VIEWS, _BINS = 32, 240, 512
_FINE = 128  # a wider detector is binned at least by two, so that the band is small beside a slab
_HEIGHT = 0.25  # of the detector's width: enough to show a roll, and near enough to the mid-plane
_MOVES = 2  # of the band, as it shows a mid-plane far from its own middle only roughly
_LEAST_ROLL = 0.25  # bins at the detector's ends: less is not worth interpolating for
_BAND, _BAND_ROWS = 2**25, 128  # values and rows from which views are aligned, at most
_STILL = 0.1  # rows: a smaller move is not worth interpolating


def with_sense(scan: Transmission) -> Transmission:
    """Negate the angles if the user, or the data of a fan, say that it turned the other way."""
    wanted = scan.request.options.rotation
    if wanted is None and is_reversed(scan.sample, scan.detector.geometry(scan.angles)):
        messages.REVERSED.tell(scan.request.report)
        return scan.reversed()
    return scan.reversed() if wanted == "reversed" else scan


def place_axis(scan: Transmission) -> Transmission:
    """Find the axis and undo its tilt. A given one holds at the middle of the slices asked for."""
    options, detector, count = scan.request.options, scan.detector, scan.raw.source.shape[1]
    given, geometry = detector.given_axis, detector.geometry(scan.angles)
    pivot = (count - 1) / 2 if given is None else float(scan.request.rows().mean())
    if options.roll:
        middle = geometry.center if given is None else given
        scan = _rolled(scan, np.tan(np.deg2rad(options.roll)), pivot, middle)
    heights, estimates = by_height(scan.sample, scan.rows, scan.look, count, geometry)
    for _ in range(_ROUNDS if options.roll is None else 0):
        roll = scan.recipe.roll
        if (line := tilt(heights - pivot, estimates, count, refining=roll is not None)) is None:
            break
        slope = line[1] * options.bin + (roll.slope if roll else 0)
        scan = _rolled(scan, round(slope, 5), pivot, round(line[0], 1))
        heights, estimates = by_height(scan.sample, scan.rows, scan.look, count, geometry)
    interior = None if scan.shows_air else scan.sample
    axis = decide(consensus(estimates), geometry, given, interior=interior)
    return replace(scan, axis=axis.rounded() if given is None else axis)


def _rolled(scan: Transmission, slope: float, row: float, center: float) -> Transmission:
    return scan.moved(roll=Roll(float(slope), row, scan.detector.column(center)))


def stated_row(request: Request) -> float:
    """The stored row of the mid-plane: as given, as the header has it, or the middle."""
    middle = (request.scan.projections.shape[1] - 1) / 2
    rows = request.options.center_row, request.scan.setup.center_row, middle
    return next(row for row in rows if row is not None)


def place_cone_axis(scan: Transmission) -> Transmission:
    """Settle and report a cone's axis, roll, sense and mid-plane, which becomes the sample."""
    request, detector = scan.request, scan.detector
    options, report, setup = request.options, request.report, request.scan.setup
    given = None if options.center is None else detector.index(options.center)
    roll = None if options.roll is None else math.radians(options.roll)
    sense = {"given": 1, "reversed": -1}.get(options.rotation or "")
    row = stated = stated_row(request)
    found = _by_opposite_rays(scan, row, given, roll, sense)
    for _ in range(_MOVES if options.center_row is None else 0):
        if found.center_row is None:
            break
        moved = round(found.center_row, 1)
        if not (again := _by_opposite_rays(scan, moved, given, roll, sense)).score:
            break
        row, found = moved, again
    free = found.rounded() if given is None else _by_opposite_rays(scan, row, None, roll, sense)
    header = None if setup.center is None else detector.index(setup.center)
    axis = decide(free, detector.geometry(scan.angles, header), given, slack=0)
    if axis.score:
        report.doubted.extend(detector.warnings(axis))
    else:
        messages.CONE_AXIS_UNSEEN.tell(report, center=detector.column(axis.center))
    if row != stated:
        messages.MID_PLANE.tell(report, row=row, stated=stated)
    if sense is None and found.score and not found.sense_known:
        messages.SENSES_ALIKE.tell(report)
    elif sense is None and found.sense < 0:
        messages.REVERSED.tell(report)
    elif sense is None and not found.score and given is not None:
        messages.SENSE_UNSEEN.tell(report)
    if roll is None:
        shows = abs(found.roll) * detector.count / 2 > _LEAST_ROLL
        roll = math.radians(round(math.degrees(found.roll), 3)) if shows else 0.0
        roll = roll if found.score else setup.roll or 0.0
    axis = AxisEstimate(axis.center, sense=sense or found.sense, roll=roll, center_row=row)
    origin = (
        "found" if row != stated else "assumed" if setup.center_row is None else "from the header"
    )
    origin = origin if options.center_row is None else "given"
    messages.note_cone(report, axis, origin, options.roll is not None)

    rows = request.binned_rows()
    scan = replace(scan, axis=axis, rows=rows[[np.abs(rows.mean(axis=1) - row).argmin()]])
    scan = scan.reversed() if axis.sense < 0 else scan
    # Turning the frames once is far cheaper than a projector for a rolled detector.
    if roll and setup.row_pitch is None:
        return _rolled(scan, math.tan(roll), row, axis.center)
    return scan.moved()


def _by_opposite_rays(
    scan: Transmission, row: float, center: float | None, roll: float | None, sense: int | None
) -> AxisEstimate:
    """Find what is None from a few binned rows about `row`, in bins and stored rows."""
    request, detector = scan.request, scan.detector
    n_rows, pitch = request.scan.projections.shape[1], request.row_pitch
    across = max(math.ceil(detector.count / _BINS), 1 + (detector.count > _FINE))
    spread = np.linspace(0, len(scan.angles) - 1, min(_VIEWS, max(_FINE, detector.count // across)))
    views = np.unique(spread.round().astype(int))
    width = across * detector.spacing
    height = _HEIGHT * detector.count * detector.spacing
    down = min(max(1, round(max(width, height / _ROWS) / pitch)), n_rows)
    count = min(_ROWS, n_rows // down, math.ceil(height / (down * pitch)))
    first = min(max(0, round(row - count * down / 2)), n_rows - count * down)
    rows = np.arange(first, first + count * down).reshape(count, down)
    # In parts, each of which is smaller before its binning than the whole is after.
    parts = np.array_split(views, min(len(views), 4 * down * across * request.options.bin))
    values = np.hstack([bin_pixels(scan.look(rows, part), across) for part in parts])
    band = RowBand(binned_index(row - first, down), down * pitch / width, roll)
    center = None if center is None else binned_index(center, across)
    found = align(values, scan.angles[views], sum(request.fan or ()) / width, center, band, sense)
    if found is None:
        return UNSEEN
    if found.center_row is not None:
        found = replace(found, center_row=unbinned_index(found.center_row, down) + first)
    return found.unbinned(across)


def aligned(scan: Transmission) -> Transmission:
    """The scan with its views moved into line. Their common shift moves the axis."""
    factor, report = -(-scan.detector.count // LEVELS[-1]), scan.request.report
    band, down = _band(scan, factor)
    across, up, common = view_shifts(band, scan.geometry, factor)
    common = 0.0 if scan.detector.given_axis is not None else round(common, 2)
    shifts, lifts = np.zeros((2, len(scan.request.angles)))
    shifts[scan.views], lifts[scan.views] = across - common, up * down
    pixels = shifts * scan.request.options.bin
    report.measured["shifts"] = pixels.round(3).tolist()
    report.measured["vertical_shifts"] = lifts.round(3).tolist()
    messages.ALIGNED.tell(report, across=rms(pixels[scan.views]), along=rms(lifts[scan.views]))
    axis = AxisEstimate(
        scan.axis.center + common, roll=scan.axis.roll, center_row=scan.axis.center_row
    )
    scan = replace(scan, axis=axis)
    return scan.moved(shifts=shifts, lifts=lifts if rms(lifts) > _STILL else None)


def _band(scan: Transmission, factor: int) -> tuple[Array, int]:
    """Neighbouring binned slices around the strongest, and the rows in each."""
    total = scan.raw.source.shape[1]
    down = max(1, min(factor * scan.request.options.bin, total // SLICES))
    size = len(scan.views) * (scan.detector.count // factor)
    count = max(1, min(total // down, _BAND_ROWS, _BAND // size))
    middle = scan.rows[strengths(scan.sample).argmax()].mean()
    first = int(np.clip(middle - count * down / 2, 0, total - count * down))
    rows = first + np.arange(count * down).reshape(count, down)
    parts = np.array_split(rows, min(count, factor * down))  # none larger than the result
    every = np.arange(len(scan.views))  # so that all rows lose the same level of air
    return np.concatenate([bin_pixels(scan.look(part, every), factor) for part in parts]), down
