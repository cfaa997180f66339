"""Every tuned number behind the choices of `reconstruct`, with its reason."""

from __future__ import annotations

from fastel._projectors import response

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

# The guess at alpha. `python -m asv_benchmarks.peers.constants` refits it, and the risk.

GUESS_FACTOR, GUESS_BAND_POWER, GUESS_VIEWS_POWER = 0.024, -4.5, -0.2
"""Alpha over the data term's diagonal is about ``factor * band**power * (views / bins)**power``.
For a Wiener filter on second differences the band's power would be -5."""
GUESS_FOR_COUNTS = 1.8
"""The factor on that for counts, whose noise lies on the object rather than around it."""
GUESS_FOR_FIRST_DIFFERENCES = 4.3
"""The factor on their weight. They are down-weighted at edges, so can be stiffer in between."""
GUESS_MATCHED_BAND = (0.1, 0.5)
"""The range of frequencies, over the highest, at which other penalties are matched to that law."""
GUESS_IN_VIEWS = 3.0
"""The result is a weighted mean of the search's and the guess, which counts as so many held-out
views. A handful of angles say as much about the object's shape as about alpha."""

# The search.

SEARCH_STEP = 3.0
"""The factor between trials. Over two such steps the error is still close to a parabola."""
VIEWS_PER_STEP = 1.5
"""The held-out views needed for each step below the guess. A very few lie in wide gaps, where a
sharp object is predicted a little better the weaker the penalty, though its image is worse."""
MOST_TRIALS = 12
"""Enough to get from the guess to where a weaker penalty no longer changes even noise-free data."""

# The search on a copy with pixels and bins twice as wide. The section `binned` of `make peers`
# compares it with the search on the slice itself.

BINNED_BAND = 0.5
"""The widest band that such a copy still holds."""
BINNED_GAINS = (4.0, 32.0)
"""Alpha over the data term's diagonal, in the slice over that in the copy. The diagonal is 8 times
less, and second differences cost twice as much at a sharp edge and a quarter in a smooth part."""
BINNED_GAIN = 7.5
"""Between those limits it is this times the cube root of the copy's, as a stronger penalty leaves
fewer sharp edges. The band would tell the same only if the noise were white."""
BINNED_LEAST = 1.0
"""Under this ratio to the diagonal, the copy's error is that of its pixels and not of the noise."""

# The risk, which estimates a trial's squared error.

PIXEL_BLUR = response.PIXEL_BLUR
"""The variance, in pixels squared, by which projecting pixel averages blurs them once more. It is
close to that of a pixel's own square, 1 / 12."""
INVERSE_CRIME = 0.22
"""Data are taken as simulated on the same grid if the error at edges in held-out views is under
this share of what that blur changes there. No image of pixels predicts a real edge so well."""
SHARP_EDGES = 7.0
"""Under this share the data resolve edges to a pixel, and patches need more flattening."""
CLEAR_OF_BOUND = 0.5
"""The share of an image's mass, away from any zero pixel, from which that blur counts in full.
Undoing a blur needs negative lobes, so points on an empty ground cannot come out too sharp."""
FITTED_NOISE = 1.25
"""The factor on the noise that sparse views fit without any held-out view showing it. The whole
scan has that many more views to fit noise in than the trials have."""

# The penalty.

MOST_FLATTEN = 200.0
"""EL's ``flatten`` grows as alpha falls. By here its second differences no longer matter."""
