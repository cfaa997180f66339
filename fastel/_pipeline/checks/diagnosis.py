"""Whether any image can explain a sinogram, and if not, why.

A cause is named only if undoing it removes most of the misfit. So the many small flaws of real
data, which no one cause explains, raise no doubt unless they are large.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._pipeline.checks.coarse import Circular, Coarse, Free, focus, regeared, rms
from fastel._pipeline.checks.likeness import is_shuffled, likely_ranges
from fastel._pipeline.detector import field_width
from fastel._pipeline.transmission.alignment import find_shifts
from fastel._spelling import option
from fastel.preprocess._center import locate
from fastel.preprocess._shift import shifted

FEWEST_VIEWS = 12  # with fewer, nearly any data can be fitted
FEWEST_BINS = 16
BINS = 64
BAD = 0.06  # of the signal: twice what sound measured scans leave, so doubted even without a cause
_MODEL_ERROR = 0.002  # of the signal: what pixels and the few iterations leave
_VIEWS = 400  # that are fitted; the rest are predicted
_EXPLAINED = 0.6  # of the misfit's size: a cause must leave less
_STRAY = 4  # times the usual view's misfit
_SHARP_ERROR = 0.15  # of a view's slopes: what that may leave
_NEAR = 9  # views
_MOST_STRAYS = 0.2  # of the views: more are no exceptions
_JITTER = 0.2  # bins: less does no visible harm
_ALONG = 0.3  # of a residual: noise has less of it along the views' slopes
_SLOW = 0.002  # of the signal: a slow misfit that is worth a search


@dataclass(frozen=True, eq=False)
class Fit:
    """How well the best image explains a sinogram."""

    coarse: Coarse

    @classmethod
    def of(cls, sinogram: Array, geometry: Circular) -> Fit:
        """Reduce one slice to what its views resolve."""
        return cls(Coarse.of(sinogram[None], geometry, min(BINS, max(len(sinogram), 24))))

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

    def _excess(self, residual: float) -> float:
        return float(np.sqrt(max(residual**2 - self.coarse.noise**2, 0)) / self.signal)

    def cause(self) -> Cause | None:
        """The one that explains the misfit best, if any does."""
        best = None
        for cause in filter(None, (self._wrong_range(), self._jitter(), self._strays())):
            # A later one has more freedom, and so must do far better.
            if best is None or cause.misfit < _EXPLAINED * best.misfit - _MODEL_ERROR:
                best = cause
        return (
            best if best is not None and best.misfit < self.misfit / 3 else self._shuffled() or best
        )

    def _stretched(self, scale: float) -> Fit:
        """The fit with angles that cover `scale` times their range."""
        coarse = self._thin
        angles = scale * np.unwrap(coarse.geometry.angles)
        center = coarse.geometry.center
        found = locate(coarse.data[0], angles, focus(coarse.geometry))
        center = found.center if found.clarity > 1 else center
        return Fit(replace(coarse, geometry=regeared(coarse.geometry, angles, center)))

    def _wrong_range(self) -> Cause | None:
        power, noise = self._slow_power
        if power < 1.5 * noise or self.slow < max(_SLOW, 0.25 * self.misfit):
            return None
        geometry = self._thin.geometry
        step = np.rad2deg(np.ptp(np.unwrap(geometry.angles))) / (geometry.n_views - 1)
        whole = not self.coarse.truncated and field_width(geometry) == geometry.n_detectors
        for scale, what in likely_ranges(self._thin.data[0], step, whole):
            if (fit := self._stretched(scale)).slow < _EXPLAINED * self.slow:
                doubt = f"the angles seem wrong, as {what}: check {option('angles')}"
                return Cause(fit.misfit, doubt)
        return None

    def _jitter(self) -> Cause | None:
        slope = self.coarse.slope
        size = rms(Free(slope[None], by_view=True).amounts(self._residual[None]))
        if size * self.coarse.factor < _JITTER or size * rms(slope) < _ALONG * rms(self.by_view):
            return None
        thin = self._thin
        shifts, _ = find_shifts(thin.data, thin.geometry)
        misfit = Fit(replace(thin, data=shifted(thin.data, shifts))).misfit
        if self.over_noise < 1.1 or misfit > _EXPLAINED * self.misfit:
            return None
        doubt = f"the views jitter or drift, by {size * thin.factor:.1f} pixels or more"
        return Cause(misfit, f"{doubt}: give {option('align', True)}")

    def _strays(self) -> Cause | None:
        """Leave out the worst views in rounds, as they also spoil the fit of their neighbours."""
        from scipy.ndimage import binary_closing, maximum_filter1d

        stray, by_view, rest = np.zeros(len(self.by_view), bool), self.by_view, self
        # A thin object is so sharp when seen edge-on that coarse pixels model it less well.
        detail = np.sqrt(np.mean(self.coarse.slope[0] ** 2, axis=1))
        if by_view.max() < _SHARP_ERROR * maximum_filter1d(detail, _NEAR)[by_view.argmax()]:
            return None
        # The slightest drift shows where the last views meet the first, and they are still sound.
        at_an_end = not _NEAR <= by_view.argmax() < len(by_view) - _NEAR
        if at_an_end and by_view.max() < BAD * self.signal:
            return None
        for _ in range(5):
            limit = max(_STRAY * max(np.median(by_view), self._floor), BAD / 4 * self.signal)
            worst = (by_view > limit) & (stray | (by_view > by_view[~stray].max() / 2))
            # Among such views, smaller misfits are suspect too.
            among = binary_closing(np.pad(worst, _NEAR), np.ones(_NEAR))[_NEAR:-_NEAR]
            among = worst | (among & (by_view > max(limit / 3, 2 * np.median(by_view))))
            worst = among if among.mean() <= _MOST_STRAYS else worst
            if worst.mean() > _MOST_STRAYS or np.array_equal(worst, stray):
                break
            stray, rest = worst, Fit(self.coarse.views(np.flatnonzero(~worst)))
            by_view = np.sqrt(np.mean(_moving(self.coarse, rest._images) ** 2, axis=1))
        mended = stray.any() and (rest.misfit < _EXPLAINED * self.misfit or not rest.is_bad)
        return Cause(rest.misfit, "", stray) if mended else None

    def _shuffled(self) -> Cause | None:
        views = self.coarse.levelled(self.coarse.data)[0, : 3 * _VIEWS]
        if self.misfit < BAD / 2 or not is_shuffled(views):
            return None
        return Cause(
            0.0,
            f"the views seem shuffled, or their angles are: neighbours in angle do not look "
            f"alike; check the order of the files, and {option('angles')}",
        )


@dataclass(frozen=True)
class Cause:
    """A reason for a misfit: a doubt, or some views that can be left out."""

    misfit: float  # what remains without it
    doubt: str
    strays: Array | None = None


def _moving(coarse: Coarse, images: Array) -> Array:
    """One slice's residual without its stripes, and without a small error of the axis."""
    residual = coarse.residual(images)
    residual = Free(coarse.slope[None], by_view=False).without(residual)[0]
    return residual - np.median(residual, axis=0)
