"""Where a cone beam's axis and mid-plane fall on the detector, and which way the scan turns.

What the user gives is kept. The rest comes from the data, and from a header only where they are
silent, since vendors do not document their signs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._pipeline.request import Request
from fastel._pipeline.transmission.opposite_rays import Alignment, align
from fastel._pipeline.transmission.ray_pairs import Band
from fastel._pipeline.transmission.scan import Transmission
from fastel._spelling import option
from fastel.preprocess import bin_pixels

# The band about the mid-plane is binned and thinned to at most this, which still places the axis
# to a tenth of a pixel on a detector of 2048.
_ROWS, _VIEWS, _BINS = 32, 240, 512
_FINE = 128  # a wider detector is binned at least by two, so that the band is small beside a slab
_HEIGHT = 0.25  # of the detector's width: enough to show a roll, and near enough to the mid-plane
_UNSEEN = 0.25  # bins: a roll that moves the detector's ends by less is not worth interpolating for
_SLACK = 0.5  # the band's bins by which a given axis may differ from the one that the data show
_MOVES = 2  # of the band, as it shows a mid-plane far from its own middle only roughly


@dataclass(frozen=True)
class ConeAxis:
    """The geometry that a cone's distances leave open."""

    center: float  # an index of the binned columns
    center_row: float  # an index of the stored rows
    roll: float  # in radians
    sense: int  # -1 if the angles must be negated


def stated_row(request: Request) -> float:
    """The stored row of the mid-plane: as given, as the header has it, or the middle."""
    middle = (request.scan.projections.shape[1] - 1) / 2
    rows = request.options.center_row, request.scan.setup.center_row, middle
    return next(row for row in rows if row is not None)


def find_axis(scan: Transmission) -> ConeAxis:
    """Settle the axis, and report how."""
    request, options, report = scan.request, scan.request.options, scan.request.report
    stated = _Stated(
        None if options.center is None else scan.detector.index(options.center),
        stated_row(request),
        None if options.roll is None else math.radians(options.roll),
        {"given": 1, "reversed": -1}.get(options.rotation or ""),
    )
    first, found = stated.row, _Strip.of(scan, stated.row).align(stated)
    for _ in range(_MOVES if options.center_row is None else 0):
        if found is None or found.center_row is None:
            break
        moved = replace(stated, row=round(found.center_row, 1))
        if (again := _Strip.of(scan, moved.row).align(moved)) is None:
            break
        stated, found = moved, again
    if stated.center is not None:
        _check_center(scan, stated, stated.center)
    if found is None:
        return _unseen(scan, stated)
    if stated.row != first:
        report.mended.append(
            f"the data show the mid-plane at row {stated.row:g}, not {first:g} "
            f"({option('center_row')} overrides)"
        )
    if not found.sense_known:
        report.assumed.append("both senses of rotation fit the data alike, so the angles hold")
    elif found.sense < 0 and stated.sense is None:
        report.mended.append(
            f"the sense of rotation is reversed, as opposite rays agree only so "
            f"({option('rotation', 'given')} overrides)"
        )
    shows = abs(found.roll) * scan.detector.count / 2 > _UNSEEN
    # Rounded, so that a run resumed on another machine finds the same.
    roll = math.radians(round(math.degrees(found.roll), 3)) if shows else 0.0
    return stated.completed(round(found.center, 2), roll, found.sense)


@dataclass(frozen=True)
class _Stated:
    """A `ConeAxis` in which None stands for what is to be found."""

    center: float | None
    row: float
    roll: float | None
    sense: int | None

    def completed(self, center: float, roll: float, sense: int) -> ConeAxis:
        center = center if self.center is None else self.center
        return ConeAxis(
            center, self.row, roll if self.roll is None else self.roll, self.sense or sense
        )


def _unseen(scan: Transmission, stated: _Stated) -> ConeAxis:
    """The header's geometry, or an upright axis in the middle."""
    setup, detector, report = scan.request.scan.setup, scan.detector, scan.request.report
    center = (detector.count - 1) / 2 if setup.center is None else detector.index(setup.center)
    if stated.center is None:
        report.doubted.append(
            f"the data do not show the axis, so column {detector.column(center):g} is assumed: "
            f"give {option('center')}, {option('roll')} and {option('rotation')}"
        )
    elif stated.sense is None:
        report.assumed.append("the data do not show the sense of rotation, so the angles hold")
    return stated.completed(center, setup.roll or 0.0, 1)


def _check_center(scan: Transmission, stated: _Stated, given: float) -> None:
    strip = _Strip.of(scan, stated.row)
    seen = strip.align(replace(stated, center=None))
    if seen is not None and abs(seen.center - given) > _SLACK * strip.across:
        column = scan.detector.column
        scan.request.report.doubted.append(
            f"the center seems wrong: the data show the axis at {column(seen.center):.2f}, not "
            f"{column(given):g}; leave {option('center')} out to use that"
        )


@dataclass(frozen=True)
class _Strip:
    """A few binned rows about the mid-plane."""

    values: Array
    angles: Array
    first: int  # the stored row at which it starts
    down: int  # stored rows in one of its own
    across: int  # the detector's bins in one of its own
    spacing: float  # between its rows, and
    focus: float  # from the source to the detector, in its own bins

    @classmethod
    def of(cls, scan: Transmission, row: float) -> _Strip:
        request, detector = scan.request, scan.detector
        n_rows, pitch = request.scan.projections.shape[1], request.row_pitch
        across = max(math.ceil(detector.count / _BINS), 1 + (detector.count > _FINE))
        spread = np.linspace(
            0, len(scan.angles) - 1, min(_VIEWS, max(_FINE, detector.count // across))
        )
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
        focus = sum(request.fan or ()) / width
        return cls(values, scan.angles[views], first, down, across, down * pitch / width, focus)

    def align(self, stated: _Stated) -> Alignment | None:
        """Find what is not stated, in the detector's bins and its stored rows."""
        center = None if stated.center is None else (stated.center + 0.5) / self.across - 0.5
        band = Band((stated.row - self.first + 0.5) / self.down - 0.5, self.spacing, stated.roll)
        found = align(self.values, self.angles, self.focus, center, band, stated.sense)
        if found is None:
            return None
        row = found.center_row
        row = None if row is None else (row + 0.5) * self.down - 0.5 + self.first
        return replace(found, center=(found.center + 0.5) * self.across - 0.5, center_row=row)
