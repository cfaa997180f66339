"""Stripes in a sinogram, which become rings in the image.

They are removed only as far as the detector is shown to have them. What an object leaves in all
views alike is even about the axis, so the odd part that all views share is the detector's own, and
bounds how much of the even part may go.

Most are told from the object in the sinogram. The widest, which a changing beam leaves, differ
only in the image: the object changes at edges, and they do so gently everywhere. So they are those
whose removal leaves the image flattest between its edges, within the strength that the narrower
stripes have shown.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._geometry.planar import CircularScan
from fastel._projectors import Projector
from fastel._solvers.fbp import fbp
from fastel.preprocess._bins import shifted
from fastel.preprocess._frames import SIGMAS, SURE, bin_pixels, thinned
from fastel.preprocess._pixels import each_slice, require_finite

_SECTORS, _QUARTERS = 12, 4
_WIDEST = 64  # bins: the scale up to which strong, wide stripes are followed by default
_FEWEST_BINS = 192  # on fewer, an object's edges fill the detector at every scale
_FEW = 7  # values in a window
_RING_BINS = 96
_BUMPS = 32  # across the detector, of which the stripes are made
_ROUNDS = 5
_SHARED = 8  # slopes that share their noise, in an image filtered by Hann's window


def remove_stripes(
    sinogram: ArrayLike, *, width: int | None = None, center: float | None = None
) -> Array:
    """Remove the stripes that uneven and defective detector pixels leave in every view.

    A column that strays from its neighbours in an irregular way is replaced from them. Other
    columns are shifted by the offset that all sectors of the scan agree on, so a sinogram without
    stripes is left nearly as it is. For the kinds of stripe, see [1]_.

    Parameters
    ----------
    sinogram : (views, detectors) or (slices, views, detectors) array_like
        Finite line integrals, with the views in order of angle.
    width : int, optional
        That of the widest stripes to remove, in bins. By default a 16th of the detector, or
        more while they grow stronger with their width.
    center : float, optional
        The detector index of the rotation axis. With it, tubes, windings and wires around the axis
        are kept: unlike a stripe, they show on both sides.

    Returns
    -------
    ndarray
        Line integrals, of the same shape.

    References
    ----------
    .. [1] N. T. Vo, R. C. Atwood and M. Drakopoulos, "Superior techniques for eliminating ring
       artifacts in X-ray micro-tomography", Optics Express 26 (2018) 28396.

    Examples
    --------
    >>> import numpy as np
    >>> from fastel.preprocess import remove_stripes
    >>> sinogram = np.random.default_rng(0).normal(1, 0.01, (120, 64))
    >>> sinogram[:, 20] += 0.3
    >>> round(float(remove_stripes(sinogram)[:, 20].mean()), 1)
    1.0
    """
    if width is not None:
        _checks.integer("width", width)
    axis = None if center is None else _checks.number("center", center)

    def correct(one: Array) -> None:
        require_finite(one)
        subtract_stripes(one, width, axis)

    return each_slice(sinogram, correct)


def subtract_stripes(
    sinogram: Array, width: int | None, center: float | None, arc: float = np.pi
) -> float:
    """Correct one finite slice in place. Return the likely height of wider stripes that remain.

    Its views cover `arc` radians.
    """
    views, bins = sinogram.shape
    if views < _SECTORS or bins < 2 * _SECTORS:
        return 0.0
    defective = _defective(sinogram, center)
    if 0 < defective.sum() < bins:
        good, bad = np.flatnonzero(~defective), np.flatnonzero(defective)
        place = np.interp(bad, good, range(len(good)))
        left, right = (sinogram[:, good[side(place).astype(int)]] for side in (np.floor, np.ceil))
        sinogram[:, bad] = left + place % 1 * (right - left)
    widest = min(width or max(2, bins // 16), bins // 4)
    means = np.stack([part.mean(axis=0) for part in np.array_split(sinogram, _SECTORS)])
    means = means.astype(float)
    strong = _strong(means, 2 * min(widest, 5) + 1, center, arc)
    faint, powers = _faint(means - strong, widest, width is None, center, arc)
    sinogram -= (strong + faint).astype(sinogram.dtype)
    return float(np.sqrt(powers[-1])) if _grow_with_width(powers, 4) else 0.0


def _median(rows: Array, size: int) -> Array:
    """A running median along the last axis."""
    padded = np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(size // 2, size // 2)], mode="reflect")
    if size > _FEW:
        windows = np.lib.stride_tricks.sliding_window_view(padded, size, axis=-1)
        return np.sort(windows, axis=-1)[..., size // 2]
    # Bubble sort on whole arrays is far quicker than sorting each short window.
    rest = [padded[..., at : at + rows.shape[-1]].copy() for at in range(size)]
    for _ in range(size // 2):
        largest = rest.pop()
        for other in rest:
            larger = np.maximum(largest, other)
            np.minimum(largest, other, out=other)
            largest = larger
    return functools.reduce(np.maximum, rest)


def _mirrored(values: Array, center: float | None) -> Array:
    """The largest value within a bin and a half of each bin's mirror image."""
    if center is None:
        return np.zeros_like(values)
    index = np.arange(len(values))
    near = [np.rint(2 * center - index).astype(int) + shift for shift in (-1, 0, 1)]
    return np.max([np.pad(values, 1)[np.clip(at + 1, 0, len(values) + 1)] for at in near], axis=0)


def _defective(sinogram: Array, center: float | None) -> Array:
    """Columns whose departure from their neighbours varies far more than is usual there."""
    from scipy.ndimage import grey_opening

    views = thinned(sinogram)
    rest = views - _median(views, _FEW)
    # The fault must show in many views: a crack through the axis strays as far, but in few.
    ranked, tenth = np.sort(rest.T, axis=1), round(0.1 * (len(rest) - 1))
    spread = (ranked[:, -1 - tenth] - ranked[:, tenth]) / 2.56  # as a standard deviation
    curvature = np.pad(np.diff(views, 2, axis=1).std(axis=0), 1, mode="edge") / np.sqrt(6)
    usual = np.maximum(_median(curvature, 21), 0.5 * curvature.mean())
    # A wire lingers in a column where its track turns, but then strays in the next ones too.
    around = grey_opening(rest.std(axis=0), 4)
    spread[: _FEW // 2] = spread[-(_FEW // 2) :] = 0  # where an edge of the object strays as far
    return (spread > 3 * np.maximum(usual, around)) & (spread > 2 * _mirrored(spread, center))


def _across_sectors(rests: Array) -> tuple[Array, Array]:
    """What the sectors have in common, and its variance."""
    middle = np.sort(rests, axis=0)[_SECTORS // _QUARTERS : -(_SECTORS // _QUARTERS)]
    return middle.mean(axis=0), (middle[-1] - middle[0]) ** 2 / _SECTORS


def _strong(means: Array, size: int, center: float | None, arc: float) -> Array:
    """The offsets of the few narrow stripes that stand far out from the rest."""
    # A median does not see a stripe on a slope, so the slope goes first. Edges survive both.
    slope = _median(np.diff(means, axis=1), size)
    level = means - np.pad(np.cumsum(slope, axis=1), [(0, 0), (1, 0)])
    offsets, variance = _across_sectors(rests := level - _median(level, size))
    height = np.abs(offsets)
    clear = (height > SURE * SIGMAS * np.median(height)) & (height**2 > SURE**2 * variance)
    if center is None or not clear.any():
        return np.where(clear, offsets, 0)
    # A wall or a wire also stays in a column where its track turns. But if it is there at both
    # ends of half a turn, it is in the mirror image too; and on a short arc it must move at all.
    slack, sign = arc / _SECTORS, np.sign(offsets)
    shown = (rests[[0, -1]] * sign).min(axis=0)
    for some in [means] if arc > 2 * np.pi - slack else [means, means[[0, -1]]]:
        reach = size // 2 if arc < np.pi - slack else 1  # a short arc mirrors it only nearly
        shown = np.minimum(shown, _unmirrored(some.mean(axis=0), offsets, size, center, reach))
    moves = np.abs(np.arange(len(height)) - center) * (1 - np.cos(min(arc / 2, np.pi)))
    return np.where(clear & (shown > height / 3) & (moves > 2), offsets, 0)


def _unmirrored(profile: Array, offsets: Array, size: int, center: float, reach: int) -> Array:
    """How much of each offset a profile shows on that side of the axis alone."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    sign, index = np.sign(offsets), np.arange(len(profile))
    mirror = 2 * center - index
    # By the values, which follow a sharp wall, and by the ridges, which allow it to be displaced.
    sides = np.interp([np.floor(mirror), np.ceil(mirror)], index, profile)
    odd = profile - sides - _median(profile - sides.mean(axis=0), size)
    ridges = profile - uniform_filter1d(profile, size, mode="nearest")
    up, down = (_mirrored(maximum_filter1d(one, reach), center) for one in (ridges, -ridges))
    paired = np.minimum((odd * sign).min(axis=0), ridges * sign - np.where(sign > 0, up, down))
    # Without a mirror image, it must stand out more than the level differs across it.
    beside = np.pad(profile, size // 2, mode="edge")
    alone = np.abs(offsets) - np.abs(beside[size - 1 :] - beside[: 1 - size])
    return np.where(np.abs(mirror - index.mean()) > index.mean() - size // 2, alone, paired)


def _shown_power(bands: Array, sigma: float, center: float | None, arc: float) -> float:
    """The power that stripes of this width have for certain, from a band of each sector.

    Half a turn mirrors an object, so its odd part changes sign on the way. That of the stripes
    stays, and is what sectors have in common however far apart they are.
    """
    mirror = 2 * (np.inf if center is None else center) - np.arange(bands.shape[1])
    paired = (mirror >= 0) & (mirror <= len(mirror) - 1)
    if (independent := paired.sum() / (4 * sigma)) < (4 if sigma > 1 else 1):
        return np.inf  # too few to tell, so the narrower stripes alone set the bound
    quarters = bands.reshape(_QUARTERS, -1, len(mirror)).mean(axis=1)
    odd = quarters[:, paired] - shifted(quarters, np.zeros(1), mirror[paired])
    # The covariance of Gnanadesikan and Kettenring, Biometrics 28 (1972) 81, by medians.
    shared = [
        np.median((odd[lag:] + odd[:-lag]) ** 2) - np.median((odd[lag:] - odd[:-lag]) ** 2)
        for lag in range(1, _QUARTERS)
    ]
    # What does change may pass for still by chance, or because the arc is short.
    near, far = np.cos(min(arc, np.pi) * np.array([1, _QUARTERS - 1]) / _QUARTERS).clip(0)
    error = (shared[0] - min(shared)) * (independent**-0.5 + far / (near - far))
    return float(min(shared) - error) * SIGMAS**2 / 8


def _faint(
    means: Array, width: int, may_widen: bool, center: float | None, arc: float
) -> tuple[Array, list[float]]:
    """The offsets that every column has, and their power by scale: a Wiener filter.

    The object shows as disagreement between sectors, or as far more power than is usual along
    the detector. Either turns the filter off there.
    """
    from scipy import fft
    from scipy.ndimage import uniform_filter1d

    def smooth(rows: Array, sigma: float) -> Array:
        reach = min(int(8 * sigma), rows.shape[1] - 1)
        padded = np.pad(rows, [(0, 0), (reach, reach)], mode="reflect", reflect_type="odd")
        length = fft.next_fast_len(padded.shape[1], real=True)
        once = np.exp(-2 * (np.pi * sigma * fft.rfftfreq(length)) ** 2)
        spectrum = fft.rfft(padded, length) * (2 * once - once**2)  # which keeps a parabola
        return fft.irfft(spectrum, length)[:, reach : reach + rows.shape[1]]

    offsets, sigma, ceiling, finer = np.zeros(means.shape[1]), 1.0, np.inf, means
    powers: list[float] = []
    growing, widest = False, min(_WIDEST, len(offsets) / 6) if may_widen else 0
    while sigma <= width or (growing and sigma <= widest):
        coarser = smooth(means, sigma)
        band, variance = _across_sectors(finer - coarser)
        power, noise = (uniform_filter1d(part, int(6 * sigma) + 1) for part in (band**2, variance))
        shown = _shown_power(finer - coarser, sigma, center, arc)
        # Stripes are as odd as they are even. Sampling makes a little of any thin wall odd too.
        usual = min(total := float(np.median(power - noise)), ceiling, 3 * shown - total / 2)
        if usual <= 0:
            break
        offsets += band * np.minimum(usual / (usual + noise), (SURE * usual / (power + 1e-30)) ** 2)
        # On wide scales any object's power grows too, so the growth must begin on narrow ones.
        narrow = sigma <= len(offsets) / 32 and len(offsets) >= _FEWEST_BINS
        sure = (narrow or growing) and 2 ** len(powers) == sigma and usual > np.median(noise)
        powers += [usual] if sure else []
        growing = bool(sure) and _grow_with_width(powers, 2)
        # Wide stripes come with narrow ones. Without that bound, a wide object would pass for one.
        ceiling, finer, sigma = (5 if growing else 3) * usual, coarser, 2 * sigma
    return offsets, powers


def _grow_with_width(powers: list[float], growth: float) -> bool:
    """Whether stripes grow with their width, as those of a changing beam do."""
    return len(powers) > 1 and powers[-1] > max(growth * powers[0], powers[-2])


@dataclass(frozen=True, eq=False)
class WideRings:
    """Smooth stripes of the expected strength, and the slopes that each draws in a coarse image."""

    A: Projector
    factor: int
    bumps: Array  # (bumps, bins)
    slopes: Array  # (bumps, 2, pixels)

    @classmethod
    def of(cls, geometry: CircularScan, strength: float) -> WideRings:
        """For stripes of about this height."""
        bins = geometry.n_detectors
        factor, spacing = -(-bins // _RING_BINS), bins / _BUMPS
        away = np.arange(bins) / spacing - np.arange(_BUMPS + 1)[:, None]
        bumps = (strength * np.exp(-(away**2))).astype(np.float32)
        A = Projector(geometry._binned(factor))
        stripes = bin_pixels(bumps, factor)[:, None].repeat(geometry.n_views, axis=1)
        return cls(A, factor, bumps, _slopes(stripes, A))

    def remove(self, sinogram: Array) -> None:
        """Correct one slice in place."""
        found = _slopes(bin_pixels(sinogram, self.factor)[None], self.A)[0]
        amounts, drawn = np.zeros(len(self.bumps)), self.slopes.reshape(len(self.bumps), -1)
        for _ in range(_ROUNDS):
            power = np.sum((found - np.tensordot(amounts, self.slopes, 1)) ** 2, axis=0)
            usual = np.quantile(power, 0.25) + 1e-30  # in the parts that are flat
            # The weights of Geman and McClure, under which an edge counts no more than noise does.
            weighted = (
                self.slopes / (_SHARED * usual * (1 + power / (SURE * usual)) ** 2)
            ).reshape(drawn.shape)
            normal = weighted @ drawn.T + np.eye(len(amounts))
            amounts = np.linalg.solve(normal, weighted @ found.ravel())
        sinogram -= (amounts @ self.bumps).astype(np.float32)


def _slopes(sinograms: Array, A: Projector) -> Array:
    """The gradients of their images, inside the field of view."""
    x = np.linspace(-1, 1, A.image_shape[0])
    gradients = np.gradient(fbp(sinograms, A, filter="hann"), axis=(1, 2))
    return np.stack(list(gradients), axis=1)[..., np.hypot(x, x[:, None]) < 0.95]
