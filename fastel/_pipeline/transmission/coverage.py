"""Which part of the image is measured from too few directions, and whether the object is there."""

from __future__ import annotations

import math

import numpy as np

from fastel._checks import Array
from fastel._geometry.angles import widest_gap
from fastel._pipeline import messages
from fastel._pipeline.messages import spans
from fastel._pipeline.report import Report
from fastel._pipeline.transmission.scan import Transmission
from fastel._projectors.cone.coverage import missing_angle, places
from fastel._projectors.cone.views import Views

_RINGS, _SPOKES, _HEIGHTS = 24, 12, 96  # of the points that are tested
_VIEWS = 180  # in each turn
_GAP = math.radians(15)  # beyond the steps between views: the penalty bridges a narrower one
_SHADOW = 0.03  # of the deepest shadow
_SHARE = (
    0.15  # of the object: its outline is known only roughly, and its rim is always cut a little
)


def _thinned(views: Views) -> tuple[Views, float, float]:
    """Enough of the views, the widest gap that does no harm, and the gap of the whole orbit."""
    angles = np.arctan2(views.parts[0, :, 1], views.parts[0, :, 0])
    turns = np.abs(np.diff(np.unwrap(angles))).sum() / math.tau
    step = max(1, int(len(views) / (_VIEWS * max(turns, 1))))
    usual = np.median(np.abs(np.diff(np.unwrap(angles[::step])))) if turns > 1 else 0.0
    usual = max(
        min(usual, _GAP), np.ptp(np.unwrap(angles)) * step / len(views) if turns <= 1 else 0
    )
    return views[::step], _GAP + 2 * usual, widest_gap(angles[::step], math.pi)


def _ring(radii: Array, heights: Array) -> Array:
    """(heights, radii, spokes, 3) points."""
    around = np.exp(1j * math.tau * (np.arange(_SPOKES) + 0.3) / _SPOKES)
    plane, z = np.broadcast_arrays(np.outer(radii, around), heights[:, None, None])
    return np.stack([plane.real, plane.imag, z], axis=-1)


def check_plane(scan: Transmission, views: Views, height: float, side: int, pixel: float) -> None:
    """Report how far from the axis a slice is complete. `views` are the scan's usable ones."""
    report = scan.request.report
    some, harmless, lacking = _thinned(views)
    if lacking > harmless:
        report.facts["coverage"] = f"the whole image lacks {math.degrees(lacking):.0f} degrees"
        return
    radii = (np.arange(_RINGS) + 0.5) * side / 2 / _RINGS
    points = _ring(radii * pixel, np.array([height])).reshape(-1, 3)
    gaps = missing_angle(some, points).reshape(_RINGS, _SPOKES)
    if not (short := gaps > harmless).any() or short[0].all():
        return
    radius = short.any(axis=1).argmax() * side / 2 / _RINGS
    report.measured["complete_radius"] = round(radius, 1)
    report.facts["coverage"] = f"all directions within {radius:.0f} pixels of the axis"
    inside = _may_hold_object(scan, views, points).reshape(gaps.shape)
    share = (short & inside).sum(axis=1) @ radii / (inside.sum(axis=1) @ radii + 1e-9)
    if share > _SHARE:
        degrees = math.degrees(gaps[short & inside].max())
        message = messages.OUTSIDE_INCOMPLETE
        message.tell(report, radius=radius, share=share, degrees=degrees)


def _may_hold_object(scan: Transmission, views: Views, points: Array) -> Array:
    """Whether each point lies in the sample's shadow, in nearly every view that sees it."""
    if not scan.shows_air:
        return np.ones(len(points), bool)
    step = max(1, len(views) // _VIEWS)
    depth = scan.sample[:, ::step].max(axis=0)
    _, column, seen = places(views[::step], points)
    column = np.clip(column, 0, depth.shape[1] - 1).round().astype(int)
    in_air = seen & (np.take_along_axis(depth, column, axis=1) < _SHADOW * depth.max())
    return np.asarray(in_air.sum(axis=0) <= 0.05 * seen.sum(axis=0))


def check_slices(report: Report, views: Views, heights: Array, radius: float) -> None:
    """Report the slices that a scan which travels leaves incomplete, halfway to the field's rim."""
    some, harmless, lacking = _thinned(views)
    if lacking > harmless:
        return
    step = -(-len(heights) // _HEIGHTS)
    rings = _ring(np.array([radius / 2]), heights[::step])[:, 0]
    gaps = np.array([missing_angle(some, ring).max() for ring in rings]).repeat(step)[
        : len(heights)
    ]
    whole = np.flatnonzero(gaps <= harmless)
    inner = np.arange(whole[0], whole[-1] + 1) if len(whole) else np.arange(len(heights))
    if len(whole):
        known = report.facts.get("coverage", "all directions")
        report.facts["coverage"] = f"{known}, in slices {spans(whole)}"
    if len(short := np.setdiff1d(inner, whole)):
        degrees = math.degrees(gaps[short].max())
        messages.SLICES_INCOMPLETE.tell(report, slices=spans(short), degrees=degrees)
