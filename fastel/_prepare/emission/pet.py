"""Emission counts whose slices are independent, as those of PET are."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError
from fastel._prepare.detector import Detector
from fastel._prepare.emission import deviance
from fastel._prepare.emission.attenuation import attenuation_of, check_coverage
from fastel._prepare.emission.terms import Counter, Terms
from fastel._prepare.request import Prepared, Request
from fastel._projectors import Projector
from fastel._spelling import option
from fastel._volume.arrays import ArraySource

TRANSMISSION_ONLY = ("align", "beam_hardening", "paganin", "roll", "center_row")
_ANNIHILATION = 511.0  # keV


def prepare_emission(request: Request) -> Prepared | None:
    """Read the counts, and build the terms of their model."""
    if not is_emission(request):
        return None
    options, report = request.options, request.report
    options.refuse(TRANSMISSION_ONLY, "transmission scans")
    options.refuse(["rotation"], "SPECT, and fan or cone beams of transmission")
    options.refuse(["no_scatter"], "SPECT")
    report.assumed.append("values taken as emission counts")
    counter, detector = Counter(request.scan, request.mask(), options.bin), Detector.of(request)
    terms = counter.read(request.thinned, request.rows())
    sample = counter.read(request.views, request.sample_rows()).corrected()
    center = detector.center(sample.mean(axis=0), request.angles[request.views])
    angles = request.angles[request.thinned]
    prepared = detector.prepared(ArraySource(terms.counts), angles, center, "emission", [])
    A = prepared.projector
    assert isinstance(A, Projector)

    def passed(mu: Array) -> Array:
        return np.exp(-A.forward(mu))

    def corrected(terms: Terms, mu: Array) -> Array:
        return deviance.osem(terms.scaled(passed(mu)), A)

    attenuation = attenuation_of(request, options.attenuation, _ANNIHILATION, counter, A, corrected)
    if attenuation is None:
        return with_model(request, prepared, terms)
    if attenuation.uniform is None:
        check_coverage(request, attenuation.values, terms.counts)
        slabs = deviance.slabs(len(terms.counts))
        thick, mu = terms.summed(slabs), attenuation.values[slabs].mean(axis=1)

        def fit(mu: Array) -> deviance.Fit:
            return deviance.trial(thick.scaled(passed(mu)), A, options.psf)

        deviance.doubt_the_best(report, fit(mu), deviance.mirrored_maps(mu, fit))
    steps = [attenuation.describe(request.scan.unit)]
    prepared = replace(prepared, steps=steps, inputs=attenuation.files)
    return with_model(request, prepared, terms, passed(attenuation.values))


def with_model(
    request: Request, prepared: Prepared, terms: Terms, gains: Array | None = None
) -> Prepared:
    """Add the terms, and each bin's further gain: as a model of the counts, or as corrections."""
    scan, options = request.scan, request.options
    steps = ["even bins"] * (scan.positions is not None) + ["binning"] * (options.bin > 1)
    steps += prepared.steps
    if terms.background is not None and terms.counts.any():
        share = terms.background.sum() / terms.counts.sum()
        request.report.assumed.append(f"the smoothed background is {share:.0%} of the counts")
    if options.noise_model == "gaussian":
        integrals = terms.corrected() / (np.float32(1) if gains is None else gains)
        steps += ["background", "gaps filled"]
        return replace(prepared, source=ArraySource(integrals), steps=steps)
    terms = terms if gains is None else terms.scaled(gains)
    return replace(
        prepared,
        steps=[*steps, "Poisson model"],
        factors=terms.factors,
        background=terms.background,
        review=deviance.reviewer(request.report, terms, prepared.projector, options.psf),
    )


def is_emission(request: Request) -> bool:
    """Whether the file or the options say that the values are emitted counts."""
    scan, data, noise = request.scan, request.options.data, request.options.noise_model
    named = data == "emission" or (data is None and scan.setup.emission)
    if named and noise == "transmission":
        raise ScanError(f"{option('noise', 'transmission')} does not apply to emission counts")
    if noise == "poisson" and not named and (data is not None or scan.flats is not None):
        raise ScanError(
            f"{option('noise', 'poisson')} and {option('method', 'mlem')} are for emission "
            f"counts, but this scan is of transmission: for its photon noise use "
            f"{option('noise', 'transmission')}"
        )
    return named or noise == "poisson"
