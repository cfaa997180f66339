"""SPECT: one volume, seen through attenuation and a collimator's blur."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry import ParallelBeam
from fastel._io import MILLIMETRES
from fastel._io.errors import NeedsOption, ScanError
from fastel._prepare import deviance
from fastel._prepare.attenuation import Attenuation, attenuation_of, check_coverage, water
from fastel._prepare.detector import Detector
from fastel._prepare.emission import TRANSMISSION_ONLY, is_emission, with_model
from fastel._prepare.request import Prepared, Request
from fastel._prepare.scatter import scatter_of
from fastel._prepare.terms import Counter, Terms
from fastel._projectors import Projector, system_of
from fastel._projectors.response import FWHM
from fastel._projectors.spect import Spect, SpectProjector, checked_camera, projector_of
from fastel._projectors.spect_sweeps import gaussian_taps
from fastel._spelling import option
from fastel._volume.arrays import ArraySource

_TECHNETIUM = 140.5  # keV
# A low-energy, high-resolution collimator resolves about 3.8 mm at its face, and 7.5 at 100 mm.
_COMMON_BLUR = ((7.5 - 3.8) / 100 / FWHM, 3.8 / FWHM)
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


def prepare_spect(request: Request) -> Prepared | None:
    """Build the camera's model, and try what was guessed of it against the counts."""
    scan, options, report = request.scan, request.options, request.report
    asked = any(map(options.given, ("blur", "radius", "reverse_bins")))
    if not ((scan.setup.windows or asked) and is_emission(request)):
        return None
    if request.fan is not None:
        raise ScanError("SPECT is modelled for parallel holes only, so it takes no distances")
    options.refuse(TRANSMISSION_ONLY, "transmission scans")
    scatter = None if options.no_scatter else scatter_of(scan.setup.windows, report)
    counter = Counter(scan, request.mask(), options.bin, scatter, options.reverse_bins)
    detector, angles = Detector.of(request), request.angles[request.thinned]
    center, rows = _center(detector), request.rows()
    geometry = detector.geometry(
        -angles if options.rotation == "reversed" else angles,
        detector.count - 1 - center if options.reverse_bins else center,
    )
    plain = Projector(geometry, options.size or detector.count)
    terms = counter.read(request.thinned, rows)
    attenuation = _attenuation(request, counter, plain)
    radii = _radii(request)
    mu = None if attenuation is None else attenuation.values
    study = Study(terms, plain, radii, _blur(request, radii), mu)
    if attenuation is not None and attenuation.uniform is None:
        check_coverage(request, attenuation.values, terms.counts)
    study = _tried(request, study, None if attenuation is None else attenuation.widest)

    pitch = scan.setup.row_pitch or plain.pixel_size / options.bin
    step = rows[1, 0] - rows[0, 0] if len(rows) > 1 else rows.shape[1]
    adjacent = len(rows) > 1 and step == rows.shape[1]
    A = study.projector(step * pitch if adjacent else np.inf)
    steps = []
    if attenuation is not None and study.mu is not None:
        steps.append(attenuation.describe(scan.unit))
    if study.blur is not None and any(study.blur):
        steps.append("blur of sigma {:.3g} x depth + {:.3g}".format(*study.blur))
    prepared = Prepared(
        source=ArraySource(study.terms.counts),
        projector=A,
        geometry=f"SPECT, {len(angles)} views",
        data="emission",
        center=detector.column(center),
        rows=rows,
        slice_spacing=float(step * pitch),
        steps=steps,
        inputs=() if attenuation is None else attenuation.files,
    )
    return with_model(request, prepared, study.terms, _end_gains(A) if adjacent else None)


def _center(detector: Detector) -> float:
    """Attenuation makes opposite views differ, so the counts are not asked where the axis is."""
    stated = detector.request.scan.setup.center
    if detector.given_axis is not None:
        return detector.given_axis
    return detector.index((len(detector.columns) - 1) / 2 if stated is None else stated)


def _attenuation(request: Request, counter: Counter, plain: Projector) -> Attenuation | None:
    scan, given = request.scan, request.options.attenuation
    ranges = scan.setup.windows[0].ranges if scan.setup.windows else ()
    energy = float(np.mean(ranges)) if ranges else _TECHNETIUM
    if given is None and scan.unit is None:
        request.report.doubted.append(
            f"attenuation is not corrected, so the activity is too low: give {option('pixel_size')}"
        )
    elif given is None:
        given = water(energy) * MILLIMETRES[scan.unit or ""]

    def corrected(terms: Terms, mu: Array) -> Array:
        return deviance.osem(terms, Study(terms, plain, None, None, mu).projector())

    return attenuation_of(request, given, energy, counter, plain, corrected)


def _radii(request: Request) -> Array | None:
    given, stored = request.options.radius, len(request.angles)
    if given is not None and (len(given) not in (1, stored) or min(given) <= 0):
        raise ScanError(
            f"{option('radius')} must be one length above zero, or one for each of {stored} views"
        )
    radii = request.scan.setup.radii if given is None else np.broadcast_to(given, stored)
    return None if radii is None else radii[request.thinned]


def _blur(request: Request, radii: Array | None) -> tuple[float, ...] | None:
    given, unit = request.options.blur, request.scan.unit
    if given is not None:
        if len(given) == 2 and given[0] and radii is None:
            raise NeedsOption(f"the scan does not tell the orbit: give {option('radius')}")
        return given
    if radii is None or unit is None:
        request.report.assumed.append(f"no blur is modelled: that needs {option('radius')}")
        return None
    return _COMMON_BLUR[0], _COMMON_BLUR[1] / MILLIMETRES[unit]


def _tried(request: Request, study: Study, widest: Array | None) -> Study:
    """The study less any guess that the counts refute. What they make doubtful is reported.

    ``widest`` is given if the map is an outline, which turns as the image does.
    """
    options, report = request.options, request.report
    if study.mu is None and study.blur is None:  # then the camera has no side
        return study
    thick = study.in_slabs()
    fit = thick.fit()
    remedies = {
        "rotation": option("rotation", "given" if options.rotation == "reversed" else "reversed"),
        "bins": "without " * options.reverse_bins + option("reverse_bins", True),
    }
    wrong_side = "the camera seems to be on the wrong side {}: "
    if (
        widest is not None or thick.mu is None
    ):  # the two remedies then differ only in the image's handedness
        remedy = "the rotation or the bins are reversed, so try " + " or ".join(remedies.values())
        turned = None if thick.mu is None else np.flip(thick.mu, (1, 2))
        others = {wrong_side + remedy: replace(thick.flipped("bins"), mu=turned).fit()}
    else:
        others = deviance.mirrored_maps(thick.mu, lambda mu: replace(thick, mu=mu).fit())
        for what, remedy in remedies.items():
            others[f"{wrong_side}try {remedy}"] = thick.flipped(what).fit()
    deviance.doubt_the_best(report, fit, others)
    fit = min([fit, *others.values()], key=lambda one: one.deviance)

    if widest is not None and study.mu is not None:
        cylinder = replace(study, mu=np.broadcast_to(widest, study.mu.shape))
        if (even := cylinder.in_slabs().fit()).beats(fit):
            report.assumed.append(f"the body is as wide where it is cold {even.against(fit)}")
            study, thick, fit = cylinder, cylinder.in_slabs(), even
    if options.attenuation is None and study.mu is not None:
        if (bare := replace(thick, mu=None).fit()).beats(fit, _OVERRULES):
            report.assumed.append(f"the counts show no attenuation {bare.against(fit)}")
            study, thick, fit = replace(study, mu=None), replace(thick, mu=None), bare
        else:
            report.assumed.append(f"the body is water: for a map, give {option('attenuation')}")
    if options.blur is None and study.blur is not None:
        if (sharp := replace(thick, blur=None).fit()).beats(fit, _SHARPER):
            report.assumed.append(f"the counts show no blur {sharp.against(fit)}")
            return replace(study, blur=None)
        report.assumed.append(
            f"the collimator is a low-energy, high-resolution one: else give {option('blur')}"
        )
    return study


def _end_gains(A: SpectProjector) -> Array:
    """Gains that make up, in the rows at the ends, for the blur from a body that goes on."""
    from scipy.ndimage import convolve1d

    system = system_of(A)
    taps = gaussian_taps((system.blur / system.slice_spacing) ** 2)
    kept = convolve1d(np.ones(A.image_shape[0]), np.r_[taps[:0:-1], taps], mode="constant")
    return (1 / kept).astype(np.float32)[:, None, None]
