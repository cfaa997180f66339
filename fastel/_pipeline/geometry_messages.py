"""The sentences in which the report tells of an orbit, and of what it leaves unmeasured."""

from __future__ import annotations

import functools

from fastel._pipeline.messages import Message

_assumption, _correction, _warning = (
    functools.partial(Message, part) for part in ("assumed", "mended", "doubted")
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
