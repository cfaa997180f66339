"""How well a model explains counts: before the solve to test guesses, and after it to report.

The Poisson deviance is about 1 in each bin that a right model predicts, and a wrong side of the
camera or a mirrored map raises it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fastel._checks import Array
from fastel._pipeline.emission.terms import Terms
from fastel._pipeline.report import Report
from fastel._projectors import Linear, system_of
from fastel._solvers.emission import Model
from fastel._solvers.mlem import mlem
from fastel._volume.run import Summary

CLEARLY = 0.05
"""The share by which a deviance must be lower to count, since quick solves differ a little."""

_FEWEST = 1.0  # counts expected in a bin: below that, the deviance of a right model is far from 1
_TOO_HIGH = 1.5  # right models reach 1.2, with the errors of pixels and of an outline
_SLABS = 16  # as many as SPECT projects in the time of one
_SUBSETS, _PASSES = 10, 3
_SIGMAS = 6.0
_MIRRORS: Mapping[str, tuple[int, ...]] = {
    "mirrored left to right": (2,),
    "mirrored top to bottom": (1,),
    "turned by 180 degrees": (1, 2),
    "with its slices in reverse order": (0,),
}


@dataclass(frozen=True)
class Fit:
    """The mean deviance of so many bins."""

    deviance: float
    bins: int

    def beats(self, other: Fit, margin: float = CLEARLY) -> bool:
        """Whether it is lower by more than chance, and by more than this share."""
        chance = _SIGMAS * np.sqrt(2 / max(self.bins, 1))
        return bool(self.deviance < other.deviance * (1 - max(margin, chance)))

    def against(self, other: Fit) -> str:
        """Both figures, for a message."""
        return f"(a deviance of {self.deviance:.3g} against {other.deviance:.3g})"


def slabs(count: int) -> Array:
    """A few groups of adjacent slices: summed, they show a model's errors above the noise."""
    thickness = -(-count // _SLABS)
    return np.arange(count // thickness * thickness).reshape(-1, thickness) + count % thickness // 2


def _deviances(terms: Terms, A: Linear, images: Array, psf: float | None) -> tuple[Array, Array]:
    """Each bin's deviance, and its expected counts."""
    from scipy.special import kl_div

    model = Model(system_of(A), psf or 0.0, terms.factors, terms.background)
    mean = model.mean(np.ascontiguousarray(images, A.dtype))
    return 2 * kl_div(terms.counts, np.maximum(mean, 1e-3 * _FEWEST)), mean


def osem(terms: Terms, A: Linear, psf: float | None = None, updates: int = _SUBSETS) -> Array:
    """A quick image."""
    subsets = min(_SUBSETS, -(-terms.counts.shape[1] // 4))
    return mlem(
        terms.counts, A, factors=terms.factors, background=terms.background, psf=psf,
        subsets=subsets, iterations=-(-updates // subsets),
    ).image  # fmt: skip


def trial(terms: Terms, A: Linear, psf: float | None = None) -> Fit:
    """The fit of a few passes of OSEM."""
    from scipy.ndimage import uniform_filter

    images = osem(terms, A, psf, _PASSES * _SUBSETS)
    # The bins are chosen by the data, so that all models are judged on the same.
    used = (uniform_filter(terms.counts, (1, 1, 5)) >= _FEWEST) & (terms.factors > 0)
    total = _deviances(terms, A, images, psf)[0].sum(where=used, dtype=float)
    return Fit(float(total / max(used.sum(), 1)), int(used.sum()))


def doubt_the_best(report: Report, given: Fit, others: Mapping[str, Fit]) -> None:
    """Doubt the model if another fits clearly better. Each key is the doubt, with a ``{}``."""
    if others:
        sentence, best = min(others.items(), key=lambda item: item[1].deviance)
        if best.beats(given):
            report.doubted.append(sentence.format(best.against(given)))


def mirrored_maps(mu: Array, fit: Callable[[Array], Fit]) -> dict[str, Fit]:
    """The fits of the map in the other ways that it may lie, for `doubt_the_best`."""
    return {
        f"the counts fit the attenuation map better {how} {{}}: check how it lies": fit(other)
        for how, axes in _MIRRORS.items()
        if not np.allclose(other := np.flip(mu, axes), mu, atol=0.01 * mu.max())
    }


def reviewer(
    report: Report, terms: Terms, A: Linear, psf: float | None
) -> Callable[[Summary], None]:
    """The check of the finished image."""

    def review(summary: Summary) -> None:
        images = np.reshape(summary.volume[...], (-1, *A.image_shape[-2:]))
        deviances, mean = _deviances(terms, A, images, psf)
        used = mean >= _FEWEST
        if not used.any():
            report.facts["deviance"] = "unknown, as no bin expects a whole count"
            return
        totals, bins = deviances.sum(axis=(1, 2), where=used, dtype=float), used.sum(axis=(1, 2))
        overall = float(totals.sum() / bins.sum())
        report.facts["deviance"] = f"{overall:.2f} in a bin (about 1 if the model fits)"
        report.measured["deviance"] = overall
        report.measured["deviance_by_slice"] = (totals / np.maximum(bins, 1)).round(3).tolist()
        if overall > _TOO_HIGH:
            report.doubted.append(
                f"the image does not explain the counts (a deviance of {overall:.3g}): check the "
                f"geometry and the attenuation, and that the values are counts as measured"
            )

    return review
