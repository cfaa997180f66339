"""Emission counts whose slices are independent, as those of PET are."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastel._checks import Array
from fastel._pipeline.detector import Detector
from fastel._pipeline.emission.attenuation import attenuation_of, check_coverage
from fastel._pipeline.emission.counts import (
    TermReader,
    is_emission,
    mirrored_maps,
    warn_of_best,
    with_model,
)
from fastel._pipeline.request import Kind, Prepared, Request
from fastel._pipeline.transmission.cone import check_fans
from fastel._projectors import Projector
from fastel._volume.source import ArraySource
from fastel.preprocess._emission import Deviance, Terms, osem, slabs_of, trial

_ANNIHILATION = 511.0  # keV


def _prepare(request: Request) -> Prepared:
    """Read the counts, and build the terms of their model."""
    options, report = request.options, request.report
    check_fans(request)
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
        return osem(terms.scaled(passed(mu)), A)

    attenuation = attenuation_of(request, options.attenuation, _ANNIHILATION, reader, A, corrected)
    if attenuation is None:
        return with_model(request, prepared, terms)
    if attenuation.uniform is None:
        check_coverage(request, attenuation.values, terms.counts)
        slabs = slabs_of(len(terms.counts))
        thick, mu = terms.summed(slabs), attenuation.values[slabs].mean(axis=1)

        def fit(mu: Array) -> Deviance:
            return trial(thick.scaled(passed(mu)), A, options.psf)

        warn_of_best(report, fit(mu), mirrored_maps(mu, fit))
    steps = [attenuation.describe(request.scan.unit)]
    prepared = replace(prepared, steps=steps, inputs=attenuation.files)
    return with_model(request, prepared, terms, passed(attenuation.values))


PET = Kind(
    "emission (PET)",
    is_emission,
    _prepare,
    ("attenuation", "psf", "kernel", "source_origin", "origin_detector"),
)
