"""The defaults for counts: a strength that keeps small lesions, from a closed formula.

The least squared error is the wrong aim in emission tomography, since erasing a lesion adds almost
nothing to it. So the penalty is tied to the noise in the tissue around a lesion. That takes no
search, hardly moves between noise draws, and does not heed a hot organ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._penalties import Penalty
from fastel._penalties.base import completed, traits
from fastel._projectors.response import FWHM
from fastel._solvers.problem import Problem

# These leave a little less noise than OSEM with a filter as wide as the scanner's blur.
# `python -m asv_benchmarks.peers lesions` shows that, and what it costs in squared error.
_STRENGTH = 5.3  # alpha over the data's curvature, per resolved element
_SCALE = 2.0  # the edge scale over the tissue's activity
_FLATTEN = 16.0  # EL's first differences, at a strength of one
_RELATIVE = 1.1  # the first differences of RDP that leave as much noise as EL of strength one
_CLEAR = 2.9  # the signal-to-noise ratio from which the penalty's gradient follows the noise down
_NOISY = 0.44  # the ratio under which the edge scale follows the noise, lest that pass for edges
_FAINT = 0.65  # the ratio under which a lesion of 4 to 1 is lost in noise anyway, and alpha rises
_STEEP = 2.5  # of that rise: a little over the 2 that would hold the noise constant

_SMOOTHING = 2.0  # pixels: takes the noise out of the first image, and leaves its organs
_WIDE = 5.6  # pixels of further smoothing halve the level of points and lines, but not of tissue
_ROOT = 1 / 3  # so a small organ counts for little even if it is a thousand times as hot
_SAMPLE = 2**16  # pixels from which a median is taken


@dataclass(frozen=True)
class Tissue:
    """What most of the body is like, whatever its hot spots."""

    activity: float
    curvature: float  # the diagonal of A* W A there: one over the variance of a lone pixel
    blur: float  # the scanner's sigma, in pixels

    @classmethod
    def of(cls, problem: Problem, penalty: Penalty, images: Array) -> Tissue | None:
        """The tissue in first images that still have their negative noise.

        None if the rule does not apply: to other data or penalties, or to sources on a cold ground.
        """
        if not (problem.poisson and traits(penalty).order_for_counts):
            return None
        from scipy.ndimage import gaussian_filter

        smooth = gaussian_filter(images, _SMOOTHING, axes=(1, 2))
        if _is_sparse(smooth):
            return None
        A, response = problem.A, problem.A.response
        mean = problem.mean(np.maximum(smooth, 0))
        precision = replace(problem, data=mean).precision(mean)
        assert precision is not None
        if problem.factors is not None:
            precision *= np.square(problem.factors)
        rays = A.adjoint(np.ones_like(mean))
        weight = np.divide(A.adjoint(precision), rays, out=np.zeros_like(rays), where=rays > 0)
        activity = typical(np.abs(smooth), smooth)
        curvature = typical(weight, smooth * (weight > 0)) * response.diagonal
        blur = float(np.hypot(response.blur, problem.psf / FWHM / response.bins_per_pixel))
        return cls(activity, curvature, blur) if activity * curvature > 0 else None

    def alpha(self, penalty: Penalty) -> float:
        """The penalty's strength."""
        strength = _STRENGTH * self._rise / (1 + (self._visibility / _CLEAR) ** 2)
        # In a volume, noise averages out along a third direction, and a lesion spreads along it.
        share = traits(penalty).axial_share
        if traits(penalty).order_for_counts == 1:
            # The width over which they smooth goes as alpha, and as the cube root of EL's.
            width = _RELATIVE * strength ** (2 / 3) * self._element
            return width * self.curvature * self.activity / share**2
        return strength * self._element**3 * self.curvature / share**3

    def filled(self, penalty: Penalty, alpha: float) -> Penalty:
        """The penalty with its open parameters set, for any alpha."""
        share = traits(penalty).axial_share  # a volume's weak penalty would take noise for edges
        noisy = max(_NOISY / self._ratio(self._element) / self._rise**0.5, 1)
        flatten = _FLATTEN * (self._element * self.curvature / alpha) ** 0.5 if alpha else 0.0
        return completed(
            penalty, scale=_SCALE * share * noisy * self.activity, flatten=flatten / share
        )

    @property
    def _element(self) -> float:
        """The width in pixels of what the scanner resolves: finer pixels should change nothing."""
        return max(2**0.5 * self.blur, 1.0)

    @property
    def _visibility(self) -> float:
        """The signal over the noise at the size of the smallest lesion that the scanner shows."""
        return self._ratio(float(np.hypot(1, FWHM * self.blur)))

    @property
    def _rise(self) -> float:
        """How much stronger the penalty may be, as the counts could show no small lesion."""
        return max(_FAINT / self._visibility, 1) ** _STEEP

    def _ratio(self, width: float) -> float:
        """The tissue's signal over its noise, in a pixel of this width."""
        return self.activity * self.curvature**0.5 * width**1.5


def _is_sparse(images: Array) -> bool:
    """Whether smoothing halves the level, both over the body and where most activity is."""
    from scipy.ndimage import gaussian_filter

    wide = gaussian_filter(images, _WIDE, axes=(1, 2))
    return all(
        2 * typical(np.abs(wide), wide, power) <= typical(np.abs(images), images, power)
        for power in (_ROOT, 1.0)
    )


def typical(values: Array, activity: Array, power: float = _ROOT) -> float:
    """The median over the body, whose pixels count by a power of their activity.

    The noise around the body cancels by its sign.
    """
    step = max(values.size // _SAMPLE, 1) | 1
    values, activity = values.ravel()[::step], activity.ravel()[::step]
    order = np.argsort(values)
    mass = np.cumsum(np.copysign(np.abs(activity) ** power, activity)[order], dtype=float)
    return float(values[order[np.argmax(mass > mass[-1] / 2)]]) if mass[-1] > 0 else 0.0
