"""Transmission scans in which each detector row is a slice: parallel and fan beams."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastel._checks import Array
from fastel._pipeline.checks.diagnosis import BAD, FEWEST_BINS, FEWEST_VIEWS, Fit
from fastel._pipeline.checks.likeness import moves_down_the_rows
from fastel._pipeline.checks.review import review
from fastel._pipeline.detector import is_half_turn
from fastel._pipeline.report import spans
from fastel._pipeline.request import Prepared, Request
from fastel._pipeline.transmission.alignment import aligned
from fastel._pipeline.transmission.axis import Axis, place_axis, with_sense
from fastel._pipeline.transmission.hardening import with_hardening
from fastel._pipeline.transmission.interior import Exterior
from fastel._pipeline.transmission.rings import WideRings
from fastel._pipeline.transmission.scan import Transmission
from fastel._projectors import Projector
from fastel._spelling import option
from fastel.preprocess._stripes import subtract_stripes

_FRAMES = 12  # that are read to see in which direction the object moves
_PROFILE = 128  # rows to which they are binned


def prepare_slices(request: Request) -> Prepared:
    """Find the axis, check the sample slices against the geometry, and set up the corrections."""
    options, report = request.options, request.report
    options.refuse(["center_row"], "cone beams")
    plain = with_sense(Transmission.of(request))
    axis = place_axis(plain)
    if options.align:
        scan, center = aligned(axis.scan, axis.center)
        # Half a turn of aligned views shows the axis better than their common shift does.
        again = place_axis(scan) if scan.shows_air and is_half_turn(scan.angles) else None
        axis = Axis(scan, center, []) if again is None or again.doubts else again
    axis = checked(axis)
    # A tilt series fits nearly as well about the wrong direction, so the fit does not tell.
    suspect = axis.doubts or options.align or not is_half_turn(plain.angles)
    suspect = (suspect or axis.misfit > BAD / 3) and not report.doubted
    report.doubted.extend(((suspect and _turned(plain)) or axis.doubts) + axis.scan.gap())
    scan, center, detector = axis.scan, axis.center, axis.scan.detector
    if scan.recipe.roll is not None:
        report.measured["roll"] = degrees = round(
            math.degrees(math.atan(scan.recipe.roll.slope)), 3
        )
        report.mended.append(
            f"the axis is tilted by {degrees:g} degrees within the detector's plane, which is "
            f"corrected; the center holds at row {scan.recipe.roll.row:g}"
        )
    if options.beam_hardening == "auto":
        scan = with_hardening(scan, scan.strongest(3), detector.geometry(scan.angles, center))
    scan = with_rings(with_exterior(scan, center), center)
    rows = request.rows()
    source = scan.source(rows, center)
    middle = scan.source(rows[[len(rows) // 2]], center, held=True)
    geometry = detector.geometry(scan.final_angles, center)

    prepared = detector.prepared(source, scan.final_angles, center, scan.data, source.steps())

    @functools.cache
    def plane() -> tuple[Array, Projector]:
        return middle.read(0, 1)[0][0], prepared.projector

    exterior, side = scan.recipe.exterior, prepared.projector.image_shape[0]
    return replace(
        prepared,
        signed=scan.signed,
        margin=None if exterior is None else max(0, math.ceil(exterior.radius - side / 2)),
        plane=plane,
        review=lambda summary: review(request, plane()[0], geometry, summary.image),
    )


def with_exterior(scan: Transmission, center: float) -> Transmission:
    """The scan without what lies far outside the image, if it is an interior scan."""
    request = scan.request
    if scan.shows_air or request.options.no_air or scan.recipe.hardening is not None:
        return scan
    found = Exterior.of(scan.strongest(1)[0], scan.views, len(request.angles), center)
    if found is not None:
        if request.options.method != "fbp":
            found = found.for_solver(scan.detector.geometry(scan.final_angles, center))
        request.report.mended.append(
            "an interior scan: the part of the object far outside the image is taken as uniform "
            "and removed, so differences in the image are right, but its level is an estimate"
        )
    return scan.with_recipe(replace(scan.recipe, exterior=found))


def with_rings(scan: Transmission, center: float) -> Transmission:
    """The scan without the widest rings too, if its stripes grow with their width."""
    if scan.request.options.stripes is not None or scan.recipe.shifts is not None:
        return scan
    strength = subtract_stripes(scan.strongest(1)[0], None, center)
    if not strength:
        return scan
    rings = WideRings.of(scan.detector.geometry(scan.final_angles, center), strength)
    return scan.with_recipe(replace(scan.recipe, rings=rings))


def _fit(axis: Axis) -> Fit:
    scan, center = axis.scan, axis.center if axis.seen is None else axis.seen
    return Fit.of(scan.strongest(1)[0], scan.detector.geometry(scan.angles, center))


def checked(
    axis: Axis, place: Callable[[Transmission], Axis] = place_axis, *, rounds: int = 2
) -> Axis:
    """Leave out the views that stray from the rest, and doubt what else no image explains.

    `place` finds the axis anew without them, after which more may show, for so many `rounds`.
    """
    scan, request = axis.scan, axis.scan.request
    if len(scan.views) < FEWEST_VIEWS or scan.detector.count < FEWEST_BINS:
        return axis
    fit = _fit(axis)
    request.report.measured["misfit"] = round(fit.misfit, 4)
    request.report.facts["fit"] = (
        f"the best image misses the data by {fit.misfit:.1%}, beyond their noise"
    )
    cause = fit.cause()
    if cause is not None and cause.strays is not None and rounds:
        request.report.mended.append(
            f"left out {cause.strays.sum()} views that do not fit the rest, as when a frame is "
            f"damaged, partly blocked or shuffled: {spans(scan.views[cause.strays])}"
        )
        scan = scan.without(cause.strays)
        moved = request.options.align
        return checked(replace(axis, scan=scan) if moved else place(scan), rounds=rounds - 1)
    doubts = axis.doubts
    if cause is not None and cause.doubt:
        # It also misleads the search for the axis, which then cannot contradict the user.
        doubts = [cause.doubt, *(doubts if axis.seen is None else [])]
    elif fit.is_bad:
        doubt = (
            f"no image fits the data, which the best misses by {fit.misfit:.0%}: the angles may "
            f"be wrong or shuffled, or the center or the beam's distances wrong, or the object "
            f"moved; check "
            f"{option('angles')} and {option('center')}, or try {option('align', True)} or "
            f"{option('no_air', True)}"
        )
        doubts = [doubt, *doubts]
    return replace(axis, doubts=doubts, misfit=fit.misfit)


def _turned(scan: Transmission) -> list[str]:
    """The doubt that the axis lies along the rows, from a few frames."""
    options, count = scan.request.options, scan.raw.source.shape[1]
    if min(count, scan.detector.count) < FEWEST_BINS:
        return []
    down = -(-count // _PROFILE)
    rows = np.arange(count // down * down).reshape(-1, down)
    views = np.unique(np.linspace(0, len(scan.views) - 1, _FRAMES).astype(int))
    frames = np.hstack([scan.look(rows, views[[at]]) for at in range(len(views))])
    if not moves_down_the_rows(frames):
        return []
    other = "y" if options.tilt_axis == "x" else "x"
    return [
        f"the tilt axis seems to lie along the other direction of the frames: "
        f"give {option('tilt_axis', other)}"
    ]
