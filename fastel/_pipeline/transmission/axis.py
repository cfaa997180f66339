"""The axis of a transmission scan: read rows for its estimators, and apply what they find.

What the user gives is kept. The rest comes from the data, and from a header only where they are
silent, since vendors do not document their signs.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import binned_index
from fastel._pipeline import messages
from fastel._pipeline.transmission.scan import Transmission
from fastel._pipeline.transmission.sinograms import Roll
from fastel.preprocess._alignment import LEVELS, SLICES, sign_of, view_shifts
from fastel.preprocess._axis.estimate import AxisEstimate, consensus, leans, tilt
from fastel.preprocess._axis.policy import by_height, decide, is_reversed, strengths
from fastel.preprocess._axis.roll import FEWEST_ROWS, Band, find_roll
from fastel.preprocess._coarse import rms
from fastel.preprocess._frames import bin_pixels

_ROUNDS = 3  # as a tilt also blurs the rows by which it is measured
_BAND, _BAND_ROWS = 2**25, 128  # values and rows from which views are aligned, at most
_LIKELY = 3  # standard errors: few series are upright, and a roll that hardly shows does no harm
_ROUGH = math.radians(1)
_THICK = 6  # rows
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
    pivot = _pivot(scan)
    if options.roll:
        middle = geometry.center if given is None else given
        scan = rolled(scan, np.tan(np.deg2rad(options.roll)), pivot, middle)
    heights, estimates = by_height(scan.sample, scan.rows, scan.look, count, geometry)
    for _ in range(_ROUNDS if options.roll is None else 0):
        roll = scan.recipe.roll
        if (line := tilt(heights - pivot, estimates, count, refining=roll is not None)) is None:
            break
        slope = line[1] * options.bin + (roll.slope if roll else 0)
        scan = rolled(scan, round(slope, 5), pivot, round(line[0], 1))
        heights, estimates = by_height(scan.sample, scan.rows, scan.look, count, geometry)
    interior = None if scan.shows_air else scan.sample
    axis = decide(consensus(estimates), geometry, given, interior=interior)
    return replace(scan, axis=axis.rounded() if given is None else axis)


def _pivot(scan: Transmission) -> float:
    """The stored row at which the center holds."""
    if scan.detector.given_axis is None:
        return (scan.raw.source.shape[1] - 1) / 2
    return float(scan.request.rows().mean())


def rolled(scan: Transmission, slope: float, row: float, center: float) -> Transmission:
    """The scan with its frames turned about a stored row and a bin."""
    return scan.moved(roll=Roll(float(slope), row, scan.detector.column(center)))


def aligned(scan: Transmission, *, rolls: bool = False) -> Transmission:
    """The scan with its views moved into line, and if it `rolls`, upright.

    Their common shift moves the axis.
    """
    factor, report = -(-scan.detector.count // LEVELS[-1]), scan.request.report
    for rounds_left in range(_ROUNDS - 1 if rolls else 0, -1, -1):
        band, first, down = _band(scan, factor)
        across, up, common = view_shifts(band, scan.geometry, factor)
        if not rounds_left or len(band) < FEWEST_ROWS:
            break
        roll = scan.recipe.roll
        row = roll.row if roll else _pivot(scan)
        aspect = down / factor / scan.request.options.bin
        geometry = scan.geometry._binned(factor)
        more, error = find_roll(
            Band(band, geometry, binned_index(row - first, down), aspect), across / factor, up
        )
        if not leans(more, error, scan.detector.count, refining=roll is not None, sure=_LIKELY):
            if roll is None and error > _ROUGH:
                messages.ROLL_UNSEEN.tell(report)
            break
        slope = math.tan(more + math.atan(roll.slope if roll else 0))
        center = scan.detector.index(roll.column) if roll else scan.axis.center
        scan = rolled(scan, round(slope, 5), row, center)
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
    scan = replace(scan, axis=axis, rows=_within_frames(scan, float(np.abs(lifts).max())))
    return scan.moved(shifts=shifts, lifts=lifts if rms(lifts) > _STILL else None)


def _within_frames(scan: Transmission, lift: float) -> Array:
    """Rows for the sample that are not moved in from beyond the frames.

    They are thicker, since interpolation makes a single row at a sharp face differ in each view.
    """
    (_, total, columns), roll = scan.raw.source.shape, scan.recipe.roll
    beyond = lift + (abs(roll.slope) * columns / 2 if roll else 0)
    if lift < _STILL or scan.axis.center_row is not None or beyond > total / 3:
        return scan.rows
    thick = max(scan.rows.shape[1], min(_THICK, total // (2 * len(scan.rows))))
    firsts = np.arange(math.ceil(beyond), total - beyond - thick + 1, thick).astype(int)
    picks = np.unique(np.linspace(0, len(firsts) - 1, len(scan.rows)).round().astype(int))
    return firsts[picks, None] + np.arange(thick) if len(firsts) else scan.rows


def jitters(scan: Transmission) -> bool:
    """Whether its views have moved along the axis at random, as no turning object makes them."""
    if scan.recipe.lifts is None:
        return False
    lifts = scan.recipe.lifts[scan.views]
    return rms(np.diff(lifts)) > rms(lifts)


def with_listed_shifts(scan: Transmission, checked: bool) -> Transmission:
    """The scan without the shifts that its files list. If `checked`, the data give their signs."""
    request, table = scan.request, scan.request.scan.setup.shifts
    assert table is not None
    shifts, lifts = table.T / [[request.options.bin], [1]]
    if checked:
        factor = -(-scan.detector.count // LEVELS[-1])
        across, up, _ = view_shifts(_band(scan, factor)[0], scan.geometry, factor)
        shifts = shifts * sign_of(shifts[scan.views], across, scan.angles)
        lifts = lifts * sign_of(lifts[scan.views], up, None)
    aside, along = (rms(part[scan.views]) for part in table.T)
    messages.SHIFTS_APPLIED.tell(request.report, across=aside, along=along)
    return scan.moved(shifts=shifts, lifts=lifts if along > _STILL else None)


def _band(scan: Transmission, factor: int) -> tuple[Array, int, int]:
    """Neighbouring binned slices around the strongest, their first row, and the rows in each."""
    total = scan.raw.source.shape[1]
    down = max(1, min(factor * scan.request.options.bin, total // SLICES))
    size = len(scan.views) * (scan.detector.count // factor)
    count = max(1, min(total // down, _BAND_ROWS, _BAND // size))
    middle = scan.rows[strengths(scan.sample).argmax()].mean()
    first = int(np.clip(middle - count * down / 2, 0, total - count * down))
    rows = first + np.arange(count * down).reshape(count, down)
    parts = np.array_split(rows, min(count, factor * down))  # none larger than the result
    every = np.arange(len(scan.views))  # so that all rows lose the same level of air
    band = np.concatenate([bin_pixels(scan.look(part, every), factor) for part in parts])
    return band, first, down
