"""What PET and SPECT scans share."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError
from fastel._pipeline.emission import deviance
from fastel._pipeline.emission.terms import Terms
from fastel._pipeline.request import Prepared, Request
from fastel._spelling import option
from fastel._volume.source import ArraySource

TRANSMISSION_ONLY = ("align", "beam_hardening", "paganin", "roll", "center_row")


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
