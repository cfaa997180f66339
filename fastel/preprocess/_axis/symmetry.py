"""The axis of one slice, from its mirror symmetry and the path of its centroid.

About the true axis, ``p(angle + pi, t) = p(angle, -t)``. So each scan can be split into rows that
must be odd in ``t`` and rows that must be even. A full turn gives them as the difference and the
sum of opposite views. Half a turn gives them as what a fit by even, or by odd, harmonics of the
angle leaves over, since the even part of a sinogram has only even harmonics, up to an order set
by the object's size. The axis is where these symmetries hold best.

The sources are those of `find_center`.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import unbinned_index
from fastel.preprocess._axis.estimate import UNSEEN, AxisEstimate
from fastel.preprocess._frames import bin_pixels
from fastel.preprocess._pixels import fill
from fastel.preprocess._stripes import subtract_stripes

_MAX_VIEWS = 480  # neighbouring views are averaged down to this many
_MAX_BINS = 400  # and bins to fewer than this, as only low frequencies are compared
CLEAR = 2  # a score over chance that no other place is likely to beat
_UNEVEN_AIR = 1e-3  # of the detector: how far it may move a centroid
_COARSE_BINS = 160
_ROUGH_BINS = 48  # on which a first search narrows the places down
_NEIGHBOURS = 5  # frequencies over which a power is averaged
_CHANCE = 4.5  # a score that pure noise does not reach, in its standard deviations


def locate(sinogram: Array, angles: Array, source_detector: float = np.inf) -> AxisEstimate:
    """The axis of one slice. The distance `source_detector` is in bins."""
    factor = 1 + sinogram.shape[1] // _MAX_BINS
    values, angles = _in_order(sinogram, angles)
    values = np.array(bin_pixels(values, factor) if factor > 1 else values)
    fill(values)
    if np.ptp(values) == 0 or values.shape[1] < 8:
        return UNSEEN
    values = ((values - values.mean()) / np.ptp(values)).astype(np.float32)
    # Only a known axis tells stripes from tubes and windings, whose loss would move it.
    subtract_stripes(flat := values.copy(), 2, None)
    found = _of_both(flat, angles, source_detector / factor)
    if found.score > 1:
        subtract_stripes(values, 2, found.center, angles[-1])
        if (again := _of_both(values, angles, source_detector / factor)).score > 1:
            found = again if abs(again.center - found.center) < 1 else found
    return found.unbinned(factor)


def _of_both(values: Array, angles: Array, source_detector: float) -> AxisEstimate:
    centroids = _by_centroids(values, angles) if np.isinf(source_detector) else UNSEEN
    found = UNSEEN
    if angles[-1] + np.diff(angles).max(initial=0) >= np.deg2rad(165):
        found = _by_symmetry(values, angles, source_detector, whole=centroids.score > CLEAR)
    return _combined(found, centroids, _UNEVEN_AIR * values.shape[1])


def _combined(symmetry: AxisEstimate, centroids: AxisEstimate, bias: float) -> AxisEstimate:
    """Weight by inverse variance. Centroids stand noise better, and symmetry real data's flaws."""
    if centroids.score <= 1 or symmetry.score <= 1 or np.isinf(symmetry.error):
        return centroids if centroids.score > 1 else symmetry
    gap, variance = centroids.center - symmetry.center, centroids.error**2 + bias**2
    total = variance + symmetry.error**2
    if gap**2 > 5**2 * total:
        return symmetry if symmetry.score > 2 * CLEAR else centroids
    share = symmetry.error**2 / total
    spread = symmetry.spread * (1 - share)
    return AxisEstimate(
        symmetry.center + share * gap, symmetry.score, spread, (share * variance) ** 0.5
    )


def _by_symmetry(values: Array, angles: Array, source_detector: float, whole: bool) -> AxisEstimate:
    """`whole` says that the object is known to stay within the detector."""
    index = np.arange(values.shape[1])
    center = float(index.mean())
    # A fan's rays depend on the axis, but a wrong guess does little more than turn the object.
    for _ in range(1 if np.isinf(source_detector) else 2):
        splits = _split_by_parity(values, angles, np.arctan((index - center) / source_detector))
        splits = splits[:1] if whole else splits
        # A full turn is quick to search, and its axis may lie where a rough search sees nothing.
        found = [one.search(None if one.full_turn else one.rough_place()[0]) for one in splits]
        if max(one for _, one in found) < CLEAR and not splits[0].full_turn:
            found = [split.search() for split in splits]
        score = max(one for _, one in found)
        candidates = {
            own: split.refine(place)
            for split, (place, own) in zip(splits, found, strict=True)
            if own == score or own > max(1, score / 3)
        }
        center, error = candidates[score]
    spread = max(abs(other - center) for other, _ in candidates.values())
    return AxisEstimate(center, score, spread, error)


def _by_centroids(values: Array, angles: Array) -> AxisEstimate:
    """A whole object's centroid circles the axis, even where no view has a mirror image."""
    from scipy.ndimage import maximum_filter, uniform_filter

    bins = values.shape[1]
    edge = max(2, bins // 32)
    mass = values - (values[:, :edge].mean() + values[:, -edge:].mean()) / 2
    ends = abs(mass[:, :edge].mean())
    if len(angles) < 5 or ends > 0.1 * mass.mean():
        return UNSEEN
    # The air adds only noise, and with the longest lever.
    smooth = uniform_filter(mass, 5)
    noise = np.hstack([smooth[:, 2 : 2 + edge], smooth[:, -2 - edge : -2]]).std()
    inside = maximum_filter(smooth > 4 * noise, 5)
    if abs(mass.sum(where=~inside)) < 0.02 * mass.sum():
        mass = mass * inside
    sums = mass.sum(axis=1, dtype=float)
    trend = uniform_filter(sums, max(1, len(sums) // 8))  # which is free of the noise
    if not (trend.std() < 0.1 * sums.mean() and sums.min() > 0):
        return UNSEEN
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    centroids, solver = mass @ np.arange(bins) / sums, np.linalg.pinv(design)
    fit = solver @ centroids
    error = float(np.std(centroids - design @ fit, ddof=3) * np.linalg.norm(solver[0]))
    return AxisEstimate(float(fit[0]), 1 / (error + 1e-3), 0.0, error)


def _in_order(values: Array, angles: Array) -> tuple[Array, Array]:
    """Sort the views around the circle, from the end of the widest gap, and thin them."""
    wrapped = np.sort(angles % (2 * np.pi))
    start = wrapped[(np.diff(wrapped, append=wrapped[0] + 2 * np.pi).argmax() + 1) % len(wrapped)]
    angles = (angles - start + 1e-6) % (2 * np.pi)
    order = np.argsort(angles)
    angles = angles[order]
    firsts = np.flatnonzero(np.diff(angles, prepend=-1) > 1e-5)  # merge repeats of a view
    firsts = firsts[:: -(-len(firsts) // _MAX_VIEWS)]
    sizes = np.diff(firsts, append=len(angles))
    total = values[order[firsts]]
    for step in range(1, sizes.max()):
        total[sizes > step] += values[order[firsts[sizes > step] + step]]
    return total / sizes[:, None].astype(total.dtype), np.add.reduceat(angles, firsts) / sizes


def _split_by_parity(values: Array, angles: Array, fan: Array) -> list[Symmetry]:
    """The ways to split the scan. `fan` is the angle of each bin's ray to the central one."""
    steps = np.diff(angles)
    slack = 0.01 * float(np.median(steps))
    if len(angles) > 2 and 2 * np.pi - angles[-1] < min(2.5 * steps.max(), 0.6 * np.pi):
        closed = np.concatenate([angles - 2 * np.pi, angles, angles + 2 * np.pi])
        first = angles[angles < np.pi - slack]
        return [_opposite_views(np.tile(values, (3, 1)), closed, first, fan)]
    covered = angles[(angles + fan.min() > -slack) & (angles + fan.max() < angles[-1] + slack)]
    first = covered[covered + np.pi + fan.max() < angles[-1] + slack]
    if len(first) > len(angles) // 8:
        return [_opposite_views(values, angles, first, fan)]
    if fan.any() and len(covered) > 2:
        values, angles = _parallel_views(values, angles, covered, fan), covered
    return _harmonics(values, angles)


def _parallel_views(values: Array, angles: Array, wanted: Array, fan: Array) -> Array:
    """Interpolate the rays that run in the `wanted` directions."""
    place = np.interp(wanted[:, None] + fan, angles, np.arange(len(angles)))
    below = np.minimum(place.astype(int), len(angles) - 2)
    low, high = (np.take_along_axis(values, below + at, axis=0) for at in (0, 1))
    return low + (place - below).astype(values.dtype) * (high - low)


def _opposite_views(values: Array, angles: Array, first: Array, fan: Array) -> Symmetry:
    front, back = (
        bin_pixels(_parallel_views(values, angles, first + turn, fan), -(-len(first) // 64), axis=0)
        for turn in (0, np.pi)
    )
    return Symmetry(front - back, front + back, np.full(len(front), np.inf), full_turn=True)


def _harmonics(values: Array, angles: Array) -> list[Symmetry]:
    """Expand the views in orthonormal bases that span ever more even, or odd, harmonics."""
    even_orders = 2 * ((np.arange(len(angles)) + 1) // 2)
    residuals = [basis @ values for basis in _bases(angles.tobytes())]
    # At frequency k, an object of radius r has harmonics up to about k r.
    limit = (even_orders - 3) / (0.6 * values.shape[1])
    # It may also be far larger than the detector. Its slopes then show the detail that a window
    # would spread its smooth bulk over. The slope of an even row is odd.
    slopes = [np.gradient(rows, axis=1) for rows in residuals]
    return [
        Symmetry(residuals[0], residuals[1], limit, full_turn=False),
        Symmetry(slopes[1], slopes[0], limit / 3, full_turn=False),
    ]


@functools.lru_cache(maxsize=1)  # the slices of a scan share them
def _bases(angles: bytes) -> list[Array]:
    theta = np.frombuffer(angles)
    index = np.arange(len(theta))
    return [
        np.linalg.qr(np.cos(np.outer(theta, orders) - np.pi / 2 * (index % 2)))[0].T.astype("f4")
        for orders in (2 * ((index + 1) // 2), 2 * (index // 2) + 1)
    ]


@dataclass(frozen=True)
class Symmetry:
    """Rows that are odd and even about the axis, at frequencies below each row's `limit`."""

    odd: Array
    even: Array
    limit: Array  # in radians per bin
    full_turn: bool

    def search(self, near: float | None = None) -> tuple[float, float]:
        """Try every place on a coarse detector, or those `near` one.

        Return the best, and its score over chance.
        """
        return self._search(self._factor(), near)

    def rough_place(self) -> tuple[float, float]:
        """As `search`, on a detector so coarse that it is quick, but blind to fine detail."""
        return self._search(self._factor(_ROUGH_BINS), None)

    def _search(self, factor: int, near: float | None) -> tuple[float, float]:
        odd, even = (bin_pixels(rows, factor) for rows in (self.odd, self.even))
        bins = odd.shape[1]
        # Rows beyond three for each bin add to the time, and little to the evidence.
        odd, even, limit = (rows[: 3 * bins] for rows in (odd, even, self.limit * factor))
        coarse = replace(self, odd=odd, even=even, limit=limit)
        margin = 2.0 if self.full_turn else np.ceil(0.12 * bins)
        places = np.arange(margin, bins - margin - 0.75, 0.5 if self.full_turn else 1)
        if near is not None:
            distance = np.abs(unbinned_index(places, factor) - near)
            places = places[distance <= distance.min() + self._factor(_ROUGH_BINS)]
        if not len(places):
            return (self.odd.shape[1] - 1) / 2, 0.0
        scores = [coarse._score(place) for place in places]
        best = int(np.argmax(scores))
        return unbinned_index(places[best], factor), scores[best] / _CHANCE

    def refine(self, center: float) -> tuple[float, float]:
        """Take Newton steps to where the symmetry is best, a point that noise does not bias.

        Return it with its standard error.
        """
        from scipy.ndimage import uniform_filter1d

        reach, error = self._factor(), np.inf
        for _ in range(20):
            frequency, rows, broken, kept, gradient = self._spectra(center)
            # Each frequency counts by the share of its power that is signal, as in Wiener's filter.
            noise, total = (uniform_filter1d(part, _NEIGHBOURS) for part in (broken, kept))
            signal = np.maximum(1 - noise / (total + 1e-30), 0)
            weight = np.exp(-((frequency * reach / 1.5) ** 2)) * signal**2
            curvature = weight @ ((kept - broken) * frequency**2)
            if curvature <= 0:
                break
            variance = weight**2 @ (frequency**2 * kept * broken / np.maximum(2 * rows, 1))
            error = float(np.sqrt(variance) / curvature)
            step = float(np.clip(weight @ gradient / curvature, -reach, reach))
            center = float(np.clip(center + step, 2, self.odd.shape[1] - 3))
            if abs(step) < max(0.005, 0.1 * error):
                break
        return center, error

    def _factor(self, bins: int = _COARSE_BINS) -> int:
        return -(-self.odd.shape[1] // bins)

    def _score(self, center: float) -> float:
        """The evidence for symmetry about a place, in standard deviations of that of noise."""
        frequency, rows, broken, kept, _ = self._spectra(center)
        floor = 1e-8 * rows + 1e-30  # the data have a range of one
        weight = np.exp(-((frequency / 1.0) ** 2)) * (rows > 0) * (frequency > 0)
        evidence = weight @ (rows * np.log((kept + floor) / (broken + floor)))
        # In half a turn the two sets of rows share all but a few dimensions of their noise.
        variance = weight**2 @ (rows if self.full_turn else np.minimum(rows, 3))
        return float(evidence / np.sqrt(3 * variance + 1e-30))

    def _spectra(self, center: float) -> tuple[Array, Array, Array, Array, Array]:
        """For each frequency: the rows that count, the power that breaks the symmetry about
        `center`, that which keeps it, and the latter's gradient along the detector.

        The window is symmetric about `center`, so that truncation leaves the symmetry intact.
        """
        from scipy.fft import rfft

        bins = self.odd.shape[1]
        half = min(center, bins - 1 - center) + 0.5
        t = np.arange(bins) - center
        first, last = np.flatnonzero(np.abs(t) < half)[[0, -1]]
        inside = slice(first, last + 1)
        window = np.sin(np.pi / 2 * np.minimum((1 - np.abs(t[inside]) / half) / 0.2, 1)) ** 2
        window = window.astype(self.odd.dtype)
        frequency = 2 * np.pi * np.fft.rfftfreq(len(window))
        frequency = frequency[frequency <= min(self.limit.max(), 3 / self._factor())]
        valid = frequency <= self.limit[:, None]
        phase = np.exp(-1j * frequency * t[inside][0]).astype(np.result_type(window, 1j))
        odd, even = (
            rfft((rows - (rows @ window)[:, None] / window.sum()) * window)[:, : len(phase)]
            * phase
            * valid
            for rows in (self.odd[:, inside], self.even[:, inside])
        )
        broken = (odd.real**2 + even.imag**2).sum(axis=0)
        kept = (odd.imag**2 + even.real**2).sum(axis=0)
        gradient = (odd.real * odd.imag - even.real * even.imag).sum(axis=0) * frequency
        return frequency, valid.sum(axis=0), broken, kept, gradient
