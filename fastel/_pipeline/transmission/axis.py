"""The rotation axis of independent slices: its place, its tilt, and a fan's sense of rotation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._pipeline.checks.coarse import focus
from fastel._pipeline.transmission import opposite_rays
from fastel._pipeline.transmission.recipe import Roll
from fastel._pipeline.transmission.scan import Transmission
from fastel._pipeline.transmission.sharpness import sharpest
from fastel._runtime.threads import each
from fastel._spelling import option
from fastel.preprocess._center import Sighting, consensus, locate

_PRECISE = 0.08  # bins: a third of the quarter bin that is aimed at
_THICKEST = 16  # slices that are summed where each is too noisy
_ROUNDS = 3  # as a tilt also blurs the rows by which it is measured
_UNSEEN = 0.2  # bins by which the axis leans at the last row: less is not worth interpolating
_CHANCE = 1.2  # the clarity that noise reaches when many slices and places are tried
_SURE = 4  # standard errors


@dataclass(frozen=True)
class Axis:
    """The bin index of the axis, the sinograms that turn about it, and what is doubted of it."""

    scan: Transmission
    center: float
    doubts: list[str]
    seen: float | None = None  # where the data show it, if that is not where it was given
    misfit: float = 0.0  # of the best image, once that is known


def with_sense(scan: Transmission) -> Transmission:
    """Negate a fan's angles if the user or the data say that it turned the other way."""
    request, wanted = scan.request, scan.request.options.rotation
    if wanted is None and request.fan is not None:
        geometry = scan.detector.geometry(scan.angles)
        found = opposite_rays.align(scan.strongest(3), scan.angles, focus(geometry))
        if found is not None and found.sense < 0:
            wanted = "reversed"
            request.report.mended.append(
                f"the sense of rotation is reversed, as opposite rays agree only so "
                f"({option('rotation', 'given')} overrides)"
            )
    if wanted != "reversed":
        return scan
    return replace(scan, request=replace(request, angles=-request.angles))


def place_axis(scan: Transmission) -> Axis:
    """Find the axis and undo its tilt. A given one holds at the middle of the slices asked for."""
    options, detector = scan.request.options, scan.detector
    given = detector.given_axis
    rows = scan.request.rows() if given is not None else scan.request.sample_rows()
    pivot = float(rows.mean()) if given is not None else (scan.raw.source.shape[1] - 1) / 2
    if options.roll:
        middle = (detector.count - 1) / 2 if given is None else given
        scan = _rolled(scan, np.tan(np.deg2rad(options.roll)), pivot, middle)
    heights, sightings = _sightings(scan)
    for _ in range(_ROUNDS if options.roll is None else 0):
        line = _leaning(heights - pivot, sightings)
        if line is None:
            break
        # Once the frames are turned anyway, a better angle costs nothing.
        sure, seen = (_SURE, _UNSEEN) if scan.recipe.roll is None else (1, _UNSEEN / 10)
        if abs(line.slope) < max(sure * line.error, seen / (scan.raw.source.shape[1] / 2)):
            break
        slope = line.slope * options.bin + (scan.recipe.roll.slope if scan.recipe.roll else 0)
        scan = _rolled(scan, round(slope, 5), pivot, round(line.center, 1))
        heights, sightings = _sightings(scan)
    found = consensus(sightings)
    if given is not None:
        doubts = [] if found is None else _contradiction(scan, given, found)
        return Axis(scan, given, doubts, found.center if found and doubts else None)
    if found is None or found.clarity < _CHANCE:
        doubt = f"the data do not show the axis, so the middle is assumed: give {option('center')}"
        return Axis(scan, (detector.count - 1) / 2, [doubt])
    if not scan.shows_air and max(found.doubt, found.error) > 1:
        reach = max(2.5 * found.doubt, 8 * found.error, 8)
        best = sharpest(scan.strongest(1)[0], detector.geometry(scan.angles, found.center), reach)
        if best is not None:
            return Axis(scan, round(best, 1), [])
    doubts = []
    if off := found.uncertainty(detector.count):
        doubts.append(
            f"the axis at {detector.column(found.center):.1f} may be off by "
            f"{off * options.bin:.0f} pixels: check the image, or give {option('center')}"
        )
    # Rounded, so that a run resumed on another machine finds the same.
    return Axis(scan, round(found.center, 2), doubts)


def _rolled(scan: Transmission, slope: float, row: float, center: float) -> Transmission:
    roll = Roll(float(slope), row, scan.detector.column(center))
    return scan.moved(replace(scan.recipe, roll=roll))


def _sightings(scan: Transmission) -> tuple[Array, list[Sighting]]:
    """The axis at some heights: in the sample slices, or in thicker ones if those are too noisy."""
    reach = focus(scan.detector.geometry(scan.angles))
    rows, count = scan.request.sample_rows(), scan.raw.source.shape[1]
    sightings = each(lambda one: locate(one, scan.angles, reach), scan.sample)
    found = consensus(sightings)
    thick = min(_THICKEST * rows.shape[1], count // len(rows))
    if (found is None or found.error > _PRECISE) and thick > rows.shape[1]:
        firsts = ((np.arange(len(rows)) + 0.5) * count / len(rows) - thick / 2).astype(int)
        rows = firsts[:, None] + np.arange(thick)
        sightings = each(lambda one: locate(one, scan.angles, reach), scan.look(rows))
    return rows.mean(axis=1), sightings


class _Line(NamedTuple):
    center: float  # at height zero
    slope: float  # in bins for each row
    error: float  # of the slope


def _leaning(heights: Array, sightings: list[Sighting]) -> _Line | None:
    """The line through the sightings, if enough of them are clear."""
    centers, clarities, _, errors = np.array(sightings).T
    clear = (clarities > 1) & np.isfinite(errors)
    if clear.sum() < 3:
        return None
    heights, centers, errors = heights[clear], centers[clear], errors[clear] + 0.02
    # The median of the slopes between pairs is not misled by a row or two.
    first, second = np.triu_indices(len(heights), 1)
    slope = np.median((centers[second] - centers[first]) / (heights[second] - heights[first]))
    away = np.abs((level := centers - slope * heights) - np.median(level))
    kept = away <= np.maximum(_SURE * errors, _SURE * np.median(away))
    if kept.sum() < 3:
        return None
    heights, centers, weights = heights[kept], centers[kept], 1 / errors[kept]
    (slope, center), spread = np.polyfit(heights, centers, 1, w=weights, cov="unscaled")
    scatter = np.sum(((centers - center - slope * heights) * weights) ** 2) / (len(heights) - 2)
    return _Line(float(center), float(slope), float(np.sqrt(spread[0, 0] * max(scatter, 0.5))))


def _contradiction(scan: Transmission, given: float, found: Sighting) -> list[str]:
    """The doubt about a given axis that the data clearly show elsewhere."""
    detector = scan.detector
    # Where the object leaves the field, real data show the axis only to a few bins.
    slack = max(0.4, detector.count * (1e-3 if scan.shows_air else 5e-3))
    if found.clarity < 2 or abs(given - found.center) < slack + 2 * (found.error + found.doubt):
        return []
    return [
        f"the center seems wrong: the data show the axis at {detector.column(found.center):.2f}, "
        f"not {detector.column(given):g}; leave {option('center')} out to use that"
    ]
