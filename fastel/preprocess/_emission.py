"""Emission counts: the terms of their Poisson model, and how well a model explains them.

Counts are never interpolated: gaps become factors. The Poisson deviance is about 1 in each bin that
a right model predicts, and a wrong side of the camera or a mirrored map raises it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import ParallelBeam
from fastel._projectors import Linear, Projector, system_of
from fastel._projectors.spect.projector import SpectProjector, checked_camera, projector_of
from fastel._projectors.spect.system import Spect
from fastel._solvers.mlem import mlem
from fastel._solvers.problem import Problem
from fastel.preprocess import fill_missing

EnergyRange = tuple[float, float]  # the limits of an energy window, in keV

USABLE = 0.3
"""Of the mean factor: dividing by less would amplify the noise too much."""
_SCATTER_BLUR = 2.0  # pixels: scatter has no finer detail, and narrow windows are noisy
CLEARLY = 0.05
"""The share by which a deviance must be lower to count, since quick solves differ a little."""

_FEWEST = 1.0  # counts expected in a bin: below that, the deviance of a right model is far from 1
_SLABS = 16  # as many as SPECT projects in the time of one
_SUBSETS, _PASSES = 10, 3
_SIGMAS = 6.0


@dataclass(frozen=True)
class Terms:
    """Stacks of (slices, views, bins). The counts' mean is ``factors * A u + background``."""

    counts: Array
    factors: Array
    background: Array | None

    def corrected(self) -> Array:
        """Line integrals, for the methods that have no model of the counts."""
        rest = self.counts if self.background is None else self.counts - self.background
        usable = self.factors > USABLE * self.factors.mean(axis=(1, 2), keepdims=True)
        return fill_missing(rest / np.where(usable, self.factors, np.nan))

    def scaled(self, gains: Array) -> Terms:
        """The same counts, where only a share of the photons is detected."""
        return replace(self, factors=self.factors * gains.astype(np.float32))

    def summed(self, slabs: Array) -> Terms:
        """The terms of (slabs, slices in each)."""
        background = None if self.background is None else self.background[slabs].sum(axis=1)
        return Terms(self.counts[slabs].sum(axis=1), self.factors[slabs].sum(axis=1), background)

    def mirrored(self) -> Terms:
        """The terms with the order of the bins reversed."""
        background = None if self.background is None else self.background[..., ::-1]
        return Terms(self.counts[..., ::-1], self.factors[..., ::-1], background)


def side_windows(
    peak: Sequence[EnergyRange], others: Sequence[EnergyRange]
) -> list[tuple[int, float]]:
    """Which other windows lie beside the photopeak, and the weight of each one's counts.

    The scatter is the trapezium under the photopeak whose sides are the counts per keV next to it:
    the triple energy window method (Ogawa et al., IEEE TMI 10 (1991) 408). A side that has no
    window counts as zero.
    """
    sides = []
    for low, high in peak:
        for edge, facing in ((low, 1), (high, 0)):
            gaps = [abs(band[facing] - edge) for band in others]
            # One that lies farther off is another photopeak, or tells of other scatter.
            if gaps and min(gaps) < (high - low) / 2:
                at = int(np.argmin(gaps))
                sides.append((at, (high - low) / 2 / (others[at][1] - others[at][0])))
    return sides


def scatter_from(sides: Sequence[tuple[Array, float]]) -> Array:
    """The expected scatter, from the (views, rows, bins) counts and weights of `side_windows`."""
    from scipy.ndimage import gaussian_filter

    total = np.sum([counts.astype(np.float32) * weight for counts, weight in sides], axis=0)
    return gaussian_filter(total, _SCATTER_BLUR, axes=(1, 2))


@dataclass(frozen=True)
class Deviance:
    """The mean deviance of so many bins."""

    mean: float
    bins: int

    def beats(self, other: Deviance, margin: float = CLEARLY) -> bool:
        """Whether it is lower by more than chance, and by more than this share."""
        chance = _SIGMAS * np.sqrt(2 / max(self.bins, 1))
        return bool(self.mean < other.mean * (1 - max(margin, chance)))


def slabs_of(count: int) -> Array:
    """A few groups of adjacent slices: summed, they show a model's errors above the noise."""
    thickness = -(-count // _SLABS)
    return np.arange(count // thickness * thickness).reshape(-1, thickness) + count % thickness // 2


def _deviances(terms: Terms, A: Linear, images: Array, psf: float | None) -> tuple[Array, Array]:
    """Each bin's deviance, and its expected counts."""
    from scipy.special import kl_div

    known = Problem(
        system_of(A),
        terms.counts,
        psf=psf or 0.0,
        factors=terms.factors,
        background=terms.background,
    )
    mean = known.mean(np.ascontiguousarray(images, A.dtype))
    return 2 * kl_div(terms.counts, np.maximum(mean, 1e-3 * _FEWEST)), mean


def osem(terms: Terms, A: Linear, psf: float | None = None, updates: int = _SUBSETS) -> Array:
    """A quick image."""
    subsets = min(_SUBSETS, -(-terms.counts.shape[1] // 4))
    return mlem(
        terms.counts, A, factors=terms.factors, background=terms.background, psf=psf,
        subsets=subsets, iterations=-(-updates // subsets),
    ).image  # fmt: skip


def trial(terms: Terms, A: Linear, psf: float | None = None) -> Deviance:
    """The fit of a few passes of OSEM."""
    from scipy.ndimage import uniform_filter

    images = osem(terms, A, psf, _PASSES * _SUBSETS)
    # The bins are chosen by the data, so that all models are judged on the same.
    used = (uniform_filter(terms.counts, (1, 1, 5)) >= _FEWEST) & (terms.factors > 0)
    total = _deviances(terms, A, images, psf)[0].sum(where=used, dtype=float)
    return Deviance(float(total / max(used.sum(), 1)), int(used.sum()))


def slice_deviances(
    terms: Terms, A: Linear, images: Array, psf: float | None
) -> tuple[Array, Array]:
    """Each slice's summed deviance over the bins that expect a count, and the number of those."""
    deviances, mean = _deviances(terms, A, images, psf)
    used = mean >= _FEWEST
    return deviances.sum(axis=(1, 2), where=used, dtype=float), used.sum(axis=(1, 2))


@dataclass(frozen=True)
class Study:
    """Counts, and all that their projector is made from."""

    terms: Terms
    plain: Projector  # of one slice
    radii: Array | None
    blur: tuple[float, ...] | None
    mu: Array | None

    def projector(self, row_pitch: float = np.inf) -> SpectProjector:
        """By default with no blur across slices."""
        camera = checked_camera(self.plain, self.radii, self.blur, row_pitch)
        shape = (len(self.terms.counts), *self.plain.image_shape)
        return projector_of(Spect.of(self.plain, camera, shape, self.mu))

    def end_gains(self, row_pitch: float) -> Array:
        """Gains that make up, in the rows at the ends, for the blur from a body that goes on."""
        mu = None if self.mu is None or not self.mu.any() else self.mu.mean(axis=0)
        prism = replace(self, mu=mu)
        A = prism.projector(row_pitch)
        body = np.broadcast_to(1.0 if mu is None else mu, A.image_shape)
        whole, cut = (
            one.forward(body).sum(axis=(1, 2), dtype=float, keepdims=True)
            for one in (prism.projector(), A)
        )
        return (whole / cut).astype(np.float32)

    def fit(self) -> Deviance:
        return trial(self.terms, self.projector())

    def in_slabs(self) -> Study:
        """A few thick slices, which are quick to try a model on."""
        slabs = slabs_of(len(self.terms.counts))
        mu = None if self.mu is None else self.mu[slabs].mean(axis=1)
        return replace(self, terms=self.terms.summed(slabs), mu=mu)

    def flipped(self, what: str) -> Study:
        """With the "rotation" or the "bins" reversed."""
        old = self.plain.geometry
        assert isinstance(old, ParallelBeam)
        angles, center, terms = -old.angles, old.center, self.terms
        if what == "bins":
            angles, center, terms = old.angles, old.n_detectors - 1 - center, terms.mirrored()
        geometry = ParallelBeam(angles, old.n_detectors, old.detector_spacing, center)
        return replace(self, terms=terms, plain=Projector(geometry, self.plain.image_shape))
