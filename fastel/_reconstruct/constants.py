"""Every tuned number behind the choices of `reconstruct`, with its reason."""

from __future__ import annotations

HELD_OUT_EVERY = 5
"""One view in so many is held out: enough to judge by, and the rest are nearly the whole scan."""
TOLERANCE = 1e-3
"""The default distance from the solution, which is well below any image's error."""
SEARCH_TOLERANCE = 2e-3
"""The same for the trials of alpha, which need only be told apart."""
MARGIN_LOOSENESS = 10
"""The factor on both with a margin. Truncated data fix an image's slow trends only to a few
percent, and those go on drifting long after all else has settled."""
START_REACH = 2.5
"""Where the first image's Hann filter ends, over the band that the data resolve."""
PEAK_MASS = 0.95
"""The share of an image's mass under its edge scale, so that a few hot pixels cannot move it."""
