"""Emission counts whose slices are independent, as those of PET are."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastel._checks import Array
from fastel._pipeline.detector import Detector
from fastel._pipeline.emission import deviance
from fastel._pipeline.emission.attenuation import attenuation_of, check_coverage
from fastel._pipeline.emission.common import TRANSMISSION_ONLY, is_emission, with_model
from fastel._pipeline.emission.terms import TermReader, Terms
from fastel._pipeline.request import Prepared, Request
from fastel._projectors import Projector
from fastel._volume.source import ArraySource

_ANNIHILATION = 511.0  # keV


def prepare_pet(request: Request) -> Prepared | None:
    """Read the counts, and build the terms of their model."""
    if not is_emission(request):
        return None
    options, report = request.options, request.report
    options.refuse(TRANSMISSION_ONLY, "transmission scans")
    options.refuse(["rotation"], "SPECT, and fan or cone beams of transmission")
    options.refuse(["no_scatter"], "SPECT")
    report.assumed.append("values taken as emission counts")
    reader, detector = TermReader(request.scan, request.mask(), options.bin), Detector.of(request)
    terms = reader.read(request.thinned, request.rows())
    sample = reader.read(request.views, request.sample_rows()).corrected()
    center = detector.center(sample.mean(axis=0), request.angles[request.views])
    angles = request.angles[request.thinned]
    prepared = detector.prepared(ArraySource(terms.counts), angles, center, "emission", [])
    A = prepared.projector
    assert isinstance(A, Projector)

    def passed(mu: Array) -> Array:
        return np.exp(-A.forward(mu))

    def corrected(terms: Terms, mu: Array) -> Array:
        return deviance.osem(terms.scaled(passed(mu)), A)

    attenuation = attenuation_of(request, options.attenuation, _ANNIHILATION, reader, A, corrected)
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
