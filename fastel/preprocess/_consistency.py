"""Whether any image can explain a sinogram, and if not, why.

A cause is named only if undoing it removes most of the misfit. So the many small flaws of real
data, which no one cause explains, raise no warning unless they are large.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import CircularScan
from fastel._projectors import Projector
from fastel._solvers.fbp import fbp
from fastel.preprocess._alignment import find_shifts
from fastel.preprocess._axis.symmetry import locate
from fastel.preprocess._bins import shifted
from fastel.preprocess._coarse import BLUR, Coarse, Free, field_width, rms
from fastel.preprocess._frames import SIGMAS, SURE, bin_pixels

FEWEST_VIEWS = 12  # with fewer, nearly any data can be fitted
FEWEST_BINS = 16
BINS = 64
BAD = 0.06  # of the signal: twice what sound measured scans leave, so too much with no cause too
_MODEL_ERROR = 0.002  # of the signal: what pixels and the few iterations leave
_VIEWS = 400  # that are fitted; the rest are predicted
_EXPLAINED = 0.6  # of the misfit's size: a cause must leave less
_MOSTLY = 1 / 3  # and one that leaves less than this needs no rival
_ABRUPT = 3  # times the change between the views before
_FEW = 0.2  # of the views or rays: more are no exceptions
_DENSE = 3  # the line integral from which the beam hardens enough to matter
_JITTER = 0.2  # bins: less does no visible harm
_ALONG = 0.3  # of a residual: noise has less of it along the views' slopes
_HARMLESS = 0.02  # the relative error of the angles' range that does no visible harm
_ROUNDED = 0.06  # a range this close to twice or half the stated one is taken as that
_CLEARLY = 1.5  # times as much change down the rows as along them
_SHORT = 160  # degrees: a range that is clearly under half a turn
_PIXEL_BLUR = 0.2  # the variance that coarse pixels add to a projection, in coarse bins squared


@dataclass(frozen=True)
class Cause:
    """A reason for a misfit."""

    kind: str  # "strays", "jitter", "dense", "shuffled", or one that `likely_ranges` gives
    misfit: float  # what remains without it
    sizes: dict[str, float] = field(default_factory=dict)
    strays: Array | None = None  # marks the views that can be left out


@dataclass(frozen=True, eq=False)
class SinogramFit:
    """How well the best image explains a sinogram."""

    coarse: Coarse

    @classmethod
    def of(cls, sinogram: Array, geometry: CircularScan) -> SinogramFit:
        """Reduce one slice to what its views resolve."""
        return cls(
            Coarse.of(sinogram[None], geometry, min(BINS, max(len(sinogram), 2 * FEWEST_VIEWS)))
        )

    @functools.cached_property
    def _thin(self) -> Coarse:
        views = self.coarse.data.shape[1]
        if views <= _VIEWS:
            return self.coarse
        # An odd number keeps the second half of a full turn from repeating the first.
        return self.coarse.views(np.arange(_VIEWS - 1) * views // (_VIEWS - 1))

    @functools.cached_property
    def _images(self) -> Array:
        return self._thin.fit(Free(self._thin.slope[None], by_view=False))

    @functools.cached_property
    def signal(self) -> float:
        """The size of what a view shows."""
        data = self.coarse.data
        return rms(data - data.mean(axis=2, keepdims=True)) + 1e-30

    @functools.cached_property
    def _residual(self) -> Array:
        return _moving(self.coarse, self._images)

    @functools.cached_property
    def by_view(self) -> Array:
        """The size of each view's residual."""
        return np.sqrt(np.mean(self._residual**2, axis=1))

    @functools.cached_property
    def _slow_power(self) -> tuple[float, float]:
        """That of the residual's slow changes with the angle, and what noise alone would give."""
        from scipy.ndimage import gaussian_filter1d

        sigma = max(1.0, len(self._residual) / 60)
        smooth = gaussian_filter1d(self._residual, sigma, axis=0)
        passed = 1 / (2 * np.sqrt(np.pi) * sigma)  # of white noise, by the Gaussian
        stopped = 1 + passed * (1 - 2 * np.sqrt(2))
        return rms(smooth) ** 2, rms(self._residual - smooth) ** 2 * passed / stopped

    @property
    def slow(self) -> float:
        """The part of the misfit that changes slowly with the angle. Noise hides it far less."""
        power, noise = self._slow_power
        return float(np.sqrt(max(power - noise, noise / 4)) / self.signal)

    @functools.cached_property
    def misfit(self) -> float:
        """The residual beyond the noise, as a share of the signal."""
        return self._excess(rms(self.by_view))

    @property
    def over_noise(self) -> float:
        """The residual in units of the noise and the model's error."""
        return rms(self.by_view) / self._floor

    @property
    def is_bad(self) -> bool:
        """Whether the misfit is too large for a sound scan."""
        # What lies outside the field is only roughly modelled.
        return self.misfit > BAD * (4 if self.coarse.truncated else 1) and self.over_noise > 2

    @property
    def _floor(self) -> float:
        return float(np.hypot(self.coarse.noise, _MODEL_ERROR * self.signal))

    @property
    def _notable(self) -> float:
        """The residual of a view that is beyond chance, and does harm."""
        return max(SURE * self._floor, BAD / 4 * self.signal)

    def _excess(self, residual: float) -> float:
        return float(np.sqrt(max(residual**2 - self.coarse.noise**2, 0)) / self.signal)

    def cause(self) -> Cause | None:
        """The one that explains the misfit best, if any does."""
        best = None
        for cause in filter(None, (self._wrong_range(), self._jitter(), self._strays())):
            # A later one has more freedom, and so must do far better.
            if best is None or cause.misfit < _EXPLAINED * best.misfit - _MODEL_ERROR:
                best = cause
        if best is not None and best.misfit < _MOSTLY * self.misfit:
            return best
        found = filter(None, (best, self._dense(), self._shuffled()))
        return min(found, key=lambda cause: cause.misfit, default=None)

    def _stretched(self, scale: float) -> SinogramFit:
        """The fit with angles that cover `scale` times their range."""
        coarse = self._thin
        angles = scale * np.unwrap(coarse.geometry.angles)
        center = coarse.geometry.center
        found = locate(coarse.data[0], angles, coarse.geometry._source_detector_bins)
        center = found.center if found.score > 1 else center
        return SinogramFit(replace(coarse, geometry=coarse.geometry._with(angles, center)))

    def _wrong_range(self) -> Cause | None:
        power, noise = self._slow_power
        if power < 1.5 * noise or self.slow < max(_MODEL_ERROR, self.misfit / 4):
            return None
        geometry = self._thin.geometry
        step = np.rad2deg(np.ptp(np.unwrap(geometry.angles))) / (geometry.n_views - 1)
        whole = not self.coarse.truncated and field_width(geometry) == geometry.n_detectors
        for scale, kind in likely_ranges(self._thin.data[0], step, whole):
            if (fit := self._stretched(scale)).slow < _EXPLAINED * self.slow:
                span = step * geometry.n_views
                return Cause(kind, fit.misfit, {"stated": span, "seen": span * scale})
        return None

    def _jitter(self) -> Cause | None:
        slope = self.coarse.slope
        size = rms(Free(slope[None], by_view=True).amounts(self._residual[None]))
        if size * self.coarse.factor < _JITTER or size * rms(slope) < _ALONG * rms(self.by_view):
            return None
        thin = self._thin
        shifts, _ = find_shifts(thin.data, thin.geometry)
        misfit = SinogramFit(replace(thin, data=shifted(thin.data, shifts))).misfit
        if not misfit < _EXPLAINED * self.misfit - _MODEL_ERROR:
            return None
        return Cause("jitter", misfit, {"pixels": size * thin.factor})

    def _strays(self) -> Cause | None:
        """Leave out the worst views in rounds, as they also spoil the fit of their neighbours."""
        odd, by_view, rest = np.zeros(len(self.by_view), bool), self.by_view, self
        for _ in range(5):
            limit = max(SURE * np.median(by_view), self._notable)
            worst = (by_view > limit) & (odd | (by_view > by_view[~odd].max() / 2))
            if worst.mean() > _FEW or np.array_equal(worst, odd):
                break
            odd, rest = worst, SinogramFit(self.coarse.views(np.flatnonzero(~worst)))
            by_view = np.sqrt(np.mean(_moving(self.coarse, rest._images) ** 2, axis=1))
        if not (stray := _broken_off(self.coarse, odd)).any():
            return None
        if not np.array_equal(stray, odd):
            rest = SinogramFit(self.coarse.views(np.flatnonzero(~stray)))
        helps = rest.misfit < _EXPLAINED * self.misfit or not rest.is_bad
        return Cause("strays", rest.misfit, strays=stray) if helps else None

    def _dense(self) -> Cause | None:
        """Do without the few rays that are attenuated most, which metal makes nonlinear."""
        from scipy.ndimage import maximum_filter1d

        data = self._thin.data
        if data.max() < _DENSE or self.by_view.max() < self._notable:
            return None
        dense = data > max(np.quantile(data, 1 - _FEW), data.max() / 2)
        dense = maximum_filter1d(dense, 3)  # as far as the blur spreads them
        # Nothing is shown if they are the whole object.
        if data[dense].sum() > (1 - _FEW) * data.sum():
            return None
        misfit = SinogramFit(replace(self._thin, used=~dense)).misfit
        return (
            Cause("dense", misfit, {"misfit": self.misfit})
            if misfit < _MOSTLY * self.misfit
            else None
        )

    def _shuffled(self) -> Cause | None:
        """Put each view beside those that are most like it."""
        from scipy.cluster.hierarchy import leaves_list, linkage

        if self.misfit < BAD / 2 or self.over_noise < 2:
            return None
        thin = self._thin
        views = thin.levelled(thin.data)[0]
        order = leaves_list(linkage(views, optimal_ordering=True))
        # In order already, and yet no fit: another order can only hide the fault.
        if rms(np.diff(views[order], axis=0)) > _EXPLAINED * rms(np.diff(views, axis=0)):
            return None
        misfit = SinogramFit(replace(thin, data=thin.data[:, order])).misfit
        return Cause("shuffled", misfit) if misfit < _EXPLAINED * self.misfit else None


def _broken_off(coarse: Coarse, odd: Array) -> Array:
    """Those of the `odd` views that the others do not lead up to, so that their frames are bad.

    The views resolve these bins, so no object changes abruptly from one to the next: not even a
    plate that turns edge-on, however badly the model fits it.
    """
    turns = np.abs(np.diff(np.unwrap(coarse.geometry.angles)))
    steps = np.linalg.norm(np.diff(coarse.data[0], axis=0), axis=1)
    steps /= np.maximum(turns, np.median(turns) + 1e-30)
    bad = odd.copy()
    for flags, sizes in (bad, steps), (bad[::-1], steps[::-1]):
        for at in np.flatnonzero(flags[1:]):
            sound = np.flatnonzero(~flags[:-1] & ~flags[1:])
            nearest = sound[np.argsort(np.abs(sound - at), kind="stable")[:2]]
            if not flags[at] and sizes[at] <= _ABRUPT * sizes[nearest].max(initial=0):
                flags[at + 1] = False
    return bad


def _moving(coarse: Coarse, images: Array) -> Array:
    """One slice's residual without its stripes, and without a small error of the axis."""
    residual = coarse.residual(images)
    residual = Free(coarse.slope[None], by_view=False).without(residual)[0]
    return residual - np.median(residual, axis=0)


def likely_ranges(sinogram: Array, step: float, whole: bool) -> Iterator[tuple[float, str]]:
    """Factors by which angles `step` degrees apart may be wrong, each with the kind of `Cause`.

    After half a turn a view comes again, mirrored, which leaves its amplitude spectrum as it is.
    `whole` says that each view holds all of the object.
    """
    spectra, views = np.abs(np.fft.rfft(sinogram))[:, 1:], len(sinogram)
    unlike = np.array([rms(spectra[lag:] - spectra[: views - lag]) for lag in range(views)])
    if unlike.max() < 2 * unlike[1]:  # a round object, noise, or views too far apart to compare
        return
    span, lags = step * views, np.arange(2, views)
    around = np.append(unlike, np.inf)
    dips = lags[(around[lags] < around[lags - 1]) & (around[lags] <= around[lags + 1])]
    deep = dips[unlike[dips] < unlike[dips].min(initial=np.inf) + 0.2 * np.ptp(unlike[1:])]
    for lag in deep[unlike[deep] < unlike.max() / 2][:3]:
        scale = 180 / (lag * step)
        if abs(scale - 1) < _HARMLESS + 1 / lag:
            break
        if np.allclose([scale, span], [2, 180], _ROUNDED):
            yield 2.0, "full turn"
        elif np.allclose([scale, span], [0.5, 360], _ROUNDED):
            yield 0.5, "half turn"
        else:
            yield scale, "other range"
    # Under half a turn always fits better, so it is offered only if no view comes again.
    harmless = min(int(_HARMLESS * 180 / step) + 1, views - 1)
    if (
        span > 180 * (1 - _HARMLESS)
        and whole
        and unlike[min(round(180 / step), views - 1)] > unlike[harmless]
    ):
        yield _SHORT / span, "short arc"


def moves_down_the_rows(frames: Array) -> bool:
    """Whether, in (rows, views, bins), the object moves from row to row and not along them.

    Each plane across the axis keeps its mass, so the sums across the axis are alike in all views.
    """
    frames = bin_pixels(frames, max(1, frames.shape[2] // len(frames)))
    profiles = [frames.mean(axis=2).T, frames.mean(axis=0)]
    profiles = [one - one.mean(axis=1, keepdims=True) for one in profiles]
    # Amplitude spectra show it even if the views jitter, but not for one lone particle.
    spectra = [np.abs(np.fft.rfft(one, norm="ortho")) for one in profiles]
    for down, along in profiles, spectra:
        moving_down, moving_along = (rms(one - one.mean(axis=0)) for one in (down, along))
        if moving_down > max(_CLEARLY * moving_along, 0.1 * rms(along)):
            return True
    return False


def image_residual(
    sinogram: Array, geometry: CircularScan, image: Array
) -> tuple[float, float | None, bool]:
    """A finished slice against its data.

    Return the share of it that non-negativity cut away, the share of the data that it leaves
    unexplained (None unless it holds the whole object), and whether that is too much.
    """
    from scipy.ndimage import gaussian_filter1d

    coarse = Coarse.of(sinogram[None], geometry, BINS)
    small = _shrunk(image, coarse.factor)
    A = Projector(coarse.geometry, len(small))
    blur = np.sqrt(BLUR**2 - _PIXEL_BLUR * (coarse.factor > 1))
    data = coarse.data[0]
    residual = data - gaussian_filter1d(A.forward(small), blur, mode="nearest")
    signal = rms(data) + 1e-30
    cut = _cut(small, fbp(residual, A, filter="hann"))
    if (dense := data > _DENSE).mean() < _FEW:  # which have little weight, and their own check
        residual[dense] = 0
    misfit = np.sqrt(max(rms(residual) ** 2 - coarse.noise**2, 0)) / signal
    if coarse.truncated or len(image) < field_width(geometry):
        return cut, None, False
    return cut, float(misfit), bool(misfit > 2 * BAD and rms(residual) > SURE * coarse.noise)


def _cut(image: Array, missing: Array) -> float:
    """What the data ask for below the image's zeros, beyond noise, as a share of both together."""
    x = np.arange(len(image)) - (len(image) - 1) / 2
    field = np.hypot(x, x[:, None]) < len(image) / 2 - 2
    noise = SIGMAS * np.median(np.abs(missing[field] - np.median(missing[field])))
    below = np.minimum(image + missing + SURE * noise, 0)[field]
    return rms(below) / (float(np.hypot(rms(below), rms(image[field]))) + 1e-30)


def _shrunk(image: Array, factor: int) -> Array:
    """A square image on pixels `factor` times as wide, about the same middle."""
    side = len(image)
    count = -(-side // factor)
    edges = (np.arange(count + 1) - count / 2) * factor + side / 2
    shares = np.diff(np.clip(edges[:, None] - np.arange(side), 0, 1), axis=0) / factor
    return shares.astype(image.dtype) @ image @ shares.T.astype(image.dtype)
