"""The one pipeline of transmission scans, for parallel, fan and cone beams.

A cone's mid-plane is a fan, so its data are checked and corrected by the same steps.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.angles import is_half_turn
from fastel._pipeline import flags, messages
from fastel._pipeline.request import Kind, Prepared, Request
from fastel._pipeline.transmission import checks, coverage, parts, pose
from fastel._pipeline.transmission.axis import (
    aligned,
    jitters,
    place_axis,
    with_listed_shifts,
    with_sense,
)
from fastel._pipeline.transmission.cone import (
    check_cone,
    check_fans,
    cone_volume,
    crosses_slices,
    is_flat,
    listed_vectors,
    refuse_planar_steps,
    with_orbit,
)
from fastel._pipeline.transmission.scan import Transmission
from fastel._projectors import Projector
from fastel._projectors.cone.coverage import places
from fastel._projectors.cone.views import Views
from fastel.preprocess._axis.estimate import AxisEstimate


def _is_cone(request: Request) -> bool:
    options = request.options
    if options.data == "emission" or request.scan.setup.emission:
        return bool(options.cone)
    cone = request.scan.setup.cone if options.cone is None else options.cone
    return cone or crosses_slices(request)


def prepare_cone(request: Request) -> Prepared:
    """A cone, a leaning axis or a helix, whose frames go whole to a 3D projector."""
    check_cone(request := with_orbit(request))
    first, *others = parts.split(request)
    plain = [Transmission.of(first)]
    plain[0].detector.geometry(plain[0].angles)  # refuses lengths in different units
    for other in others:  # which may show nothing but air
        options = replace(other.options, data=plain[0].data)
        plain.append(Transmission.of(replace(other, options=options)))
    at = max(range(len(plain)), key=lambda at: pose.evidence(plain[at])) if others else 0
    lead = pose.place_cone_axis(plain[at])
    placed = [lead if one is plain[at] else pose.place_cone_axis(one, lead.axis) for one in plain]
    scans = [_corrected(*pair) for pair in zip(placed, plain, strict=True)]
    scans = [scan.with_steps(hardening=scans[at].recipe.hardening) for scan in scans]
    parts.merge_reports(request.report, scans, at)
    scans = parts.in_order(scans, request.report)
    prepared, middle = cone_volume(request, scans, scans[at], None)
    return replace(_finished(scans[at], prepared, middle), signed=any(s.signed for s in scans))


def _corrected(scan: Transmission, plain: Transmission) -> Transmission:
    """Align and check a cone whose axis is placed, as far as its mid-plane is a fan."""
    if not (planar := pose.mid_plane(scan, scan.axis) is not None):
        refuse_planar_steps(scan.request)
    if scan.request.options.align:
        scan = aligned(scan)
    elif scan.request.scan.setup.shifts is not None:
        scan = with_listed_shifts(scan, planar)
    if not planar:
        return scan
    scan = pose.squared(scan)
    if is_flat(scan, scan.rows):
        scan = checks.checked(scan, plain, cone=True)
    return checks.corrected(scan, cone=True)


def prepare_vectors(request: Request) -> Prepared:
    """Any orbit, which is taken as it is listed."""
    check_cone(request)
    geometry = listed_vectors(request)
    scan = Transmission.of(parts.split(request)[0])
    row, column, _ = places(Views.of(geometry), np.zeros((1, 3)))
    center = scan.detector.index(float(np.median(column)))
    scan = replace(scan, axis=AxisEstimate(center, center_row=float(np.median(row))).rounded())
    pose.check_vectors(scan, geometry)
    return _finished(scan, *cone_volume(request, [scan], scan, geometry))


def prepare_slices(request: Request) -> Prepared:
    """A parallel or fan beam, in which each detector row is a slice."""
    check_fans(request)
    options, report = request.options, request.report
    plain = Transmission.of(request)
    plain.detector.geometry(plain.angles)  # refuses lengths in different units
    scan = place_axis(plain := with_sense(plain))
    if options.align:
        scan = aligned(scan, rolls=options.roll is None and request.fan is None)
        # Half a turn of aligned views shows the axis better than their common shift does.
        if scan.shows_air and is_half_turn(scan.angles):
            again = place_axis(scan)
            scan = scan if scan.detector.warnings(again.axis) else again
    elif request.scan.setup.shifts is not None:
        scan = with_listed_shifts(scan, checked=True)
    scan = checks.checked(scan, scan if jitters(scan) else plain, cone=False)
    if (roll := scan.recipe.roll) is not None:
        report.measured["roll"] = degrees = round(math.degrees(math.atan(roll.slope)), 3)
        messages.AXIS_TILTED.tell(report, degrees=degrees, row=roll.row)
    elif options.roll is None and (stated := request.scan.setup.roll):
        messages.ROLL_UNCONFIRMED.tell(report, degrees=math.degrees(stated))
    scan = checks.corrected(scan, cone=False)
    rows = request.rows()
    source = scan.source(rows)
    prepared = scan.detector.prepared(
        source, scan.final_angles, scan.axis.center, scan.data, source.steps()
    )
    flat = pose.stage_of(scan, scan.views, AxisEstimate(scan.axis.center, center_row=0))
    views = Views.of(replace(flat, shape=(1, flat.shape[1]), slant=0.0).geometry())
    coverage.check_plane(scan, views, 0.0, prepared.projector.image_shape[-1], prepared.pixel_size)
    return _finished(scan, prepared, rows[[len(rows) // 2]])


def _finished(scan: Transmission, prepared: Prepared, middle: Array | None) -> Prepared:
    """Add what the solver must allow for, and the review of the slice at the rows `middle`."""
    exterior, side = scan.recipe.exterior, prepared.projector.image_shape[-1]
    margin = prepared.margin if exterior is None else max(0, math.ceil(exterior.radius - side / 2))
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


_FRAMES = (*flags.names(flags.Correction), *flags.FLAT_FIELD, "kernel")
_OPTIONS = (*_FRAMES, "source_origin", "origin_detector", "roll", "rotation")
VECTORS = Kind(
    "transmission (from vectors)",
    lambda request: request.scan.setup.vectors is not None,
    prepare_vectors,
    (*_FRAMES, "cone"),
)
CONE = Kind(
    "transmission (cone beam, laminography or helix)",
    _is_cone,
    prepare_cone,
    (*_OPTIONS, "cone", "center_row", "lamino_angle", "helical_pitch"),
)
SLICES = Kind("transmission (parallel or fan beam)", lambda request: True, prepare_slices, _OPTIONS)
