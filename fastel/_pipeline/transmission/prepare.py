"""The one pipeline of transmission scans, for parallel, fan and cone beams.

A cone's mid-plane is a fan, so its data are checked and corrected by the same steps.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace

from fastel._checks import Array
from fastel._geometry.angles import is_half_turn
from fastel._pipeline import flags, messages
from fastel._pipeline.request import Kind, Prepared, Request
from fastel._pipeline.transmission import checks
from fastel._pipeline.transmission.axis import aligned, place_axis, place_cone_axis, with_sense
from fastel._pipeline.transmission.cone import check_cone, check_fans, cone_volume, is_flat
from fastel._pipeline.transmission.scan import Transmission
from fastel._projectors import Projector


def _is_cone(request: Request) -> bool:
    return request.scan.setup.cone if request.options.cone is None else request.options.cone


def prepare_cone(request: Request) -> Prepared:
    """A cone beam, whose frames go whole to a 3D projector."""
    check_cone(request)
    return _prepare(request, cone=True)


def prepare_slices(request: Request) -> Prepared:
    """A parallel or fan beam, in which each detector row is a slice."""
    check_fans(request)
    return _prepare(request, cone=False)


def _prepare(request: Request, cone: bool) -> Prepared:
    """Correct the frames, place the axis, check the sample, and correct the line integrals."""
    options, report = request.options, request.report
    plain = Transmission.of(request)
    plain.detector.geometry(plain.angles)  # refuses lengths in different units
    scan = place_cone_axis(plain) if cone else place_axis(plain := with_sense(plain))
    if options.align:
        scan = aligned(scan)
        # Half a turn of aligned views shows the axis better than their common shift does.
        if not cone and scan.shows_air and is_half_turn(scan.angles):
            again = place_axis(scan)
            scan = scan if scan.detector.warnings(again.axis) else again
    if is_flat(scan, scan.rows):
        scan = checks.checked(scan, plain, cone)
    if not cone and (roll := scan.recipe.roll) is not None:
        report.measured["roll"] = degrees = round(math.degrees(math.atan(roll.slope)), 3)
        messages.AXIS_TILTED.tell(report, degrees=degrees, row=roll.row)
    scan = checks.corrected(scan, cone)
    if cone:
        return _finished(scan, *cone_volume(scan))
    rows = request.rows()
    source = scan.source(rows)
    prepared = scan.detector.prepared(
        source, scan.final_angles, scan.axis.center, scan.data, source.steps()
    )
    return _finished(scan, prepared, rows[[len(rows) // 2]])


def _finished(scan: Transmission, prepared: Prepared, middle: Array | None) -> Prepared:
    """Add what the solver must allow for, and the review of the slice at the rows `middle`."""
    exterior, side = scan.recipe.exterior, prepared.projector.image_shape[-1]
    margin = None if exterior is None else max(0, math.ceil(exterior.radius - side / 2))
    prepared = replace(prepared, signed=scan.signed, margin=margin)
    if middle is None:
        return prepared
    source, geometry, A = scan.source(middle, held=True), scan.final_geometry, prepared.projector
    request = scan.request

    @functools.cache
    def plane() -> tuple[Array, Projector]:
        planar = A if isinstance(A, Projector) and len(A.image_shape) == 2 else None
        return source.read(0, 1)[0][0], planar or Projector(geometry, side)

    return replace(
        prepared,
        plane=plane,
        review=lambda done: checks.review(request, plane()[0], geometry, done.image),
    )


_OPTIONS = (
    *flags.names(flags.Correction), *flags.FLAT_FIELD,
    "kernel", "source_origin", "origin_detector", "roll", "rotation",
)  # fmt: skip
CONE = Kind("transmission (cone beam)", _is_cone, prepare_cone, (*_OPTIONS, "cone", "center_row"))
SLICES = Kind("transmission (parallel or fan beam)", lambda request: True, prepare_slices, _OPTIONS)
