"""The sentences in which the report tells of a transmission scan, and of any scan's axis.

``{name}`` is a value. ``[name]`` and ``[name=value]`` are options, spelt as the caller writes them.
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from fastel._pipeline.report import Report
from fastel._spelling import option
from fastel.preprocess._axis.estimate import AxisEstimate


@dataclass(frozen=True)
class Message:
    """A sentence, and the list of the report that it belongs in."""

    part: str
    template: str

    def text(self, **values: object) -> str:
        def spelt(match: re.Match[str]) -> str:
            return option(match[1], match[2] == "True" or match[2])

        return re.sub(r"\[(\w+)(?:=(\w+))?\]", spelt, self.template.format(**values))

    def tell(self, report: Report, **values: object) -> None:
        getattr(report, self.part).append(self.text(**values))


_assumption, _correction, _warning = (
    functools.partial(Message, part) for part in ("assumed", "mended", "doubted")
)


# Frames
MASKED = _assumption("{share:.0%} of the bins are masked")
DATA = _assumption("values taken as {data}, from their profile ([data] overrides)")
NO_FLATS = _assumption("no flats: the open beam is taken as {level:.5g}")
FLAT_GROUPS = _assumption("flats interpolated between {count} groups")
BAD_DARKS = _correction("left out darks {frames}, which do not match the other darks")
BAD_FLATS = _correction("left out flats {frames}, which have no beam, or something in it")
DEAD_PIXELS = _correction("dead pixels, filled from their neighbours: {count} of {total}")
BELOW_DARKS = _warning(
    "{share:.0%} of the values are below the darks, which saw light unless the beam was off "
    "throughout: check [darks]"
)
SATURATED = _warning(
    "the detector is saturated: {share:.0%} of the values are at {ceiling:g}, so thin parts come "
    "out wrong; shorten the exposure"
)
LOW_COUNTS = _correction(
    "low counts, of about {photons:g} photons a ray in the open beam: zeros are taken as measured, "
    "and the bias of the log is removed"
)

SPOTS = _correction(
    "bright spots, as of gamma rays, are replaced: {share:.2%} of the pixels ([no_zingers=True] "
    "keeps them)"
)
STARVED = _warning(
    "{share:.2%} of the rays get no photons, as behind metal: they count for little, and the "
    "densest parts come out too low, with streaks; raise the energy or the exposure"
)

# Views
VIEWS_LEFT_OUT = _correction("left out {count} {what}: {views}")
VIEWS_KEPT = _warning(
    "[views] names {count} {what}, so they are kept: to leave them out, give {views} to "
    "[skip_views]"
)
DARK_VIEWS = "dark views, in which the beam was off or blocked"
STRAY_VIEWS = (
    "views that break off from their neighbours and fit no image, as when a frame is damaged, "
    "partly blocked or shuffled"
)
GAP = _warning(
    "without the dark, blocked or shuffled views {views} the scan lacks {degrees:.0f} degrees, so "
    "edges along those rays are blurred"
)
ALIGNED = _correction(
    "the views are aligned: they had moved by {across:.2f} pixels across the axis and {along:.2f} "
    "along it (root mean square)"
)

# Line integrals
AIR = _assumption("an air level of about {level:.3g} is removed view by view")
NO_AIR = _assumption("no air shows beside the object, so the level is left as it is")
BEAM_JUMPS = _correction(
    "the beam was dimmer or brighter in some views, whose level is corrected: {views}"
)
RINGS = _correction(
    "rings are removed: stripes of {usual:.2g} in the line integrals (root mean square), and of up "
    "to {most:.2g} (a width of 0 in [stripes] keeps them)"
)
HARDENING = _correction("beam hardening is corrected, with the coefficients {coefficients}")
NO_HARDENING = _warning(
    "beam hardening is not corrected, as the scan does not show a whole, thick object of one "
    "material from all sides: give coefficients to [beam_hardening]"
)
INTERIOR = _correction(
    "an interior scan: the part of the object far outside the image is taken as uniform and "
    "removed, so differences in the image are right, but its level is an estimate"
)

# The axis
AXIS_UNSEEN = _warning("the data do not show the axis, so the middle is assumed: give [center]")
AXIS_ROUGH = _warning(
    "the axis at {center:.1f} may be off by {pixels:.0f} pixels: check the image, or give [center]"
)
AXIS_WRONG = _warning(
    "the center seems wrong: the data show the axis at {seen:.2f}, not {given:g}; leave [center] "
    "out to use that"
)
AXIS_TILTED = _correction(
    "the axis is tilted by {degrees:g} degrees within the detector's plane, which is corrected; "
    "the center holds at row {row:g}"
)
AXIS_ALONG_ROWS = _warning(
    "the tilt axis seems to lie along the other direction of the frames: give [tilt_axis={other}]"
)
REVERSED = _correction(
    "the sense of rotation is reversed, as opposite rays agree only so ([rotation=given] overrides)"
)

# Cones
CONE_AXIS_UNSEEN = _warning(
    "the data do not show the axis, so column {center:g} is assumed: give [center], [roll] and "
    "[rotation]"
)
SENSE_UNSEEN = _assumption("the data do not show the sense of rotation, so the angles hold")
SENSES_ALIKE = _assumption("both senses of rotation fit the data alike, so the angles hold")
MID_PLANE = _correction(
    "the data show the mid-plane at row {row:g}, not {stated:g} ([center_row] overrides)"
)
FLAT_FANS = _warning(
    "each row is taken as a flat fan, but in a cone the outer rays stray by {slices:.1f} slices, "
    "which blurs all but the middle ones: give [cone=True]"
)

# Orbits
OTHER_SIGN = _correction("the data show that {what} has the other sign")
SIGN_UNSEEN = _assumption("the data do not show the sign of {what}, so it is taken as stated")
ORDER_UNSEEN = _warning(
    "where the stacked parts overlap, the data do not show which lies on top, so the stage is "
    "taken to have risen: check the order of the parts in the image"
)
NO_VOLUME_FITS = _warning(
    "no volume fits the data, which the best misses by {misfit:.0%}: check {what}"
)
SHIFTS_APPLIED = _correction(
    "the scanner's table of shifts is applied: {across:.2f} pixels across the axis and {along:.2f} "
    "along it (root mean square)"
)
ROLL_UNSEEN = _assumption(
    "the data do not show the roll to a degree, so none is taken ([roll] overrides)"
)
ROLL_UNCONFIRMED = _warning(
    "the file states a roll of {degrees:g} degrees, which the data do not show, so it is not "
    "applied: give [roll] with its sign, or 0"
)
PARALLEL_VECTORS = _assumption(
    "the vectors start with directions of length one, so the rays are parallel ([cone=True] "
    "overrides)"
)

# Coverage
OUTSIDE_INCOMPLETE = _warning(
    "only the {radius:.0f} pixels about the axis are measured from all directions; beyond them "
    "{share:.0%} of the object lacks up to {degrees:.0f} degrees and comes out wrong: the scan "
    "needs a longer arc, or the axis nearer the middle of the detector"
)
SLICES_INCOMPLETE = _warning(
    "slices {slices} lack up to {degrees:.0f} degrees and come out wrong, as the scan travels too "
    "far along the axis for the height of the detector"
)

# Checks
NO_FIT = _warning(
    "no image fits the data, which the best misses by {misfit:.0%}, and no cause was found: check "
    "[center], the beam's distances and the sense of rotation, that [angles] are not wrong or "
    "shuffled, and that the object kept still"
)
CUT = _warning(
    "the non-negativity bound cuts away {share:.0%} of the image, so features may be lost: "
    "give [allow_negative=True], or check [data]"
)
UNEXPLAINED = _warning(
    "the image leaves {share:.0%} of the data unexplained: if it is too smooth or unfinished, "
    "lower [alpha], or raise [sharpness] or [iterations]"
)
_ANGLES = "the angles seem wrong, as %s: check [angles]"
CAUSES = {  # of a misfit, by their kind
    "full turn": _warning(_ANGLES % "a full turn is taken for a half"),
    "half turn": _warning(_ANGLES % "half a turn is taken for a full one"),
    "other range": _warning(_ANGLES % "the views fit about {seen:.0f} degrees, not {stated:.0f}"),
    "short arc": _warning(_ANGLES % "the views cover under half a turn, unless the object changed"),
    "jitter": _warning(
        "the views jitter or drift, by {pixels:.1f} pixels or more: give [align=True]"
    ),
    "dense": _warning(
        "the rays through the densest parts fit no image, which misses the data by {misfit:.0%} "
        "but fits the other rays: metal hardens or stops the beam, so expect streaks and low "
        "values there"
    ),
    "shuffled": _warning(
        "the views seem shuffled, or their angles are: they fit far better in another order; "
        "check the order of the files, and [angles]"
    ),
}


def note_misfit(report: Report, misfit: float) -> None:
    """Record what no image explains."""
    report.measured["misfit"] = round(misfit, 4)
    report.facts["fit"] = f"the best image misses the data by {misfit:.1%}, beyond their noise"


def note_image(report: Report, cut: float | None, residual: float | None) -> None:
    """Record what the finished image lacks, as far as that is known."""
    if cut is not None:
        report.measured["cut"] = round(cut, 4)
        report.facts["bound"] = f"non-negativity cuts away {cut:.1%} of the image"
    if residual is not None:
        report.measured["residual"] = round(residual, 4)
        report.facts["residual"] = f"{residual:.1%} of the data, beyond their noise"


def note_cone(report: Report, axis: AxisEstimate, row_origin: str, roll_given: bool) -> None:
    """Record the geometry that a cone's distances leave open."""
    assert axis.center_row is not None
    degrees = round(math.degrees(axis.roll), 6)
    report.measured |= {"center_row": axis.center_row, "roll": degrees, "sense": axis.sense}
    report.facts |= {
        "mid-plane": f"row {axis.center_row:.2f} ({row_origin})",
        "roll": f"{degrees:.3f} degrees" + " (given)" * roll_given,
        "rotation": "as the angles say" if axis.sense > 0 else "reversed",
    }


def spans(indices: Iterable[int], most: int = 8) -> str:
    """Indices as a selection takes them, such as ``3,10:20``; cut short after `most` runs."""
    runs: list[list[int]] = []
    for index in sorted(map(int, indices)):
        if runs and runs[-1][1] == index:
            runs[-1][1] += 1
        else:
            runs.append([index, index + 1])
    words = [f"{start}:{stop}" if stop > start + 1 else str(start) for start, stop in runs]
    return ",".join(words[:most] + ["..."] * (len(words) > most))
