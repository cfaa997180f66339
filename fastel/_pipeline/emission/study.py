"""A SPECT study's model, and trials of it against the counts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import ParallelBeam
from fastel._pipeline.emission import deviance
from fastel._pipeline.emission.terms import Terms
from fastel._pipeline.options import Options
from fastel._pipeline.request import Request
from fastel._projectors import Projector
from fastel._projectors.spect.projector import SpectProjector, checked_camera, projector_of
from fastel._projectors.spect.system import Spect
from fastel._spelling import option

_OVERRULES = 0.15  # the share by which a model must fit better, to overrule the usual one
_SHARPER = 0.5  # the same without blur, which converges sooner and fits more of the noise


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

    def fit(self) -> deviance.Fit:
        return deviance.trial(self.terms, self.projector())

    def in_slabs(self) -> Study:
        """A few thick slices, which are quick to try a model on."""
        slabs = deviance.slabs(len(self.terms.counts))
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


def tried(request: Request, study: Study, widest: Array | None) -> Study:
    """The study less any guess that the counts refute. What they make doubtful is reported.

    ``widest`` is given if the map is an outline: it is all its slices laid over each other.
    """
    options, report = request.options, request.report
    if study.mu is None and study.blur is None:  # then the camera has no side
        return study
    thick = study.in_slabs()
    fit, mistakes = thick.fit(), _mistakes(options, thick, outlined=widest is not None)

    def overruled(other: Study, note: str, margin: float) -> bool:
        """Take the other study if it beats this one, however this one is turned."""
        nonlocal study, fit
        found = other.in_slabs().fit()
        if not all(found.beats(one, margin) for one in (fit, *mistakes.values())):
            return False
        report.assumed.append(f"{note} {found.against(fit)}")
        study, fit = other, found
        return True

    if widest is not None and study.mu is not None:
        cylinder = replace(study, mu=np.broadcast_to(widest, study.mu.shape))
        overruled(cylinder, "the body is as wide where it is cold", deviance.CLEARLY)
        if options.attenuation is None and not overruled(
            replace(study, mu=None), "the counts show no attenuation", _OVERRULES
        ):
            report.assumed.append(f"the body is water: for a map, give {option('attenuation')}")
    guessed = options.blur is None and study.blur is not None
    if guessed and not overruled(replace(study, blur=None), "the counts show no blur", _SHARPER):
        report.assumed.append(
            f"the collimator is a low-energy, high-resolution one: else give {option('blur')}"
        )
    deviance.doubt_the_best(report, fit, mistakes)
    return study


def _mistakes(options: Options, study: Study, outlined: bool) -> dict[str, deviance.Fit]:
    """How the counts fit once each common mistake is undone, for `doubt_the_best`."""
    remedies = {
        "rotation": option("rotation", "given" if options.rotation == "reversed" else "reversed"),
        "bins": "without " * options.reverse_bins + option("reverse_bins", True),
    }
    wrong_side = "the camera seems to be on the wrong side {}: try "
    if outlined or study.mu is None:
        # An outline turns with the image, so the two remedies differ only in its handedness.
        turned = None if study.mu is None else np.flip(study.mu, (1, 2))
        fit = replace(study.flipped("bins"), mu=turned).fit()
        return {wrong_side + " or ".join(remedies.values()): fit}
    fits = deviance.mirrored_maps(study.mu, lambda mu: replace(study, mu=mu).fit())
    return fits | {wrong_side + how: study.flipped(what).fit() for what, how in remedies.items()}
