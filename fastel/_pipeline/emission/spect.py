"""SPECT: one volume, seen through attenuation and a collimator's blur."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._io import MILLIMETRES
from fastel._io.errors import NeedsOption, ScanError
from fastel._pipeline.detector import Detector
from fastel._pipeline.emission import deviance
from fastel._pipeline.emission.attenuation import Attenuation, attenuation_of, check_coverage, water
from fastel._pipeline.emission.common import TRANSMISSION_ONLY, is_emission, with_model
from fastel._pipeline.emission.scatter import scatter_of
from fastel._pipeline.emission.study import Study, tried
from fastel._pipeline.emission.terms import TermReader, Terms
from fastel._pipeline.request import Prepared, Request
from fastel._projectors import Projector
from fastel._projectors.linear import pixel_width
from fastel._projectors.response import FWHM
from fastel._spelling import option
from fastel._volume.source import ArraySource

_TECHNETIUM = 140.5  # keV
# A low-energy, high-resolution collimator resolves about 3.8 mm at its face, and 7.5 at 100 mm.
_COMMON_BLUR = ((7.5 - 3.8) / 100 / FWHM, 3.8 / FWHM)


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
    reader = TermReader(scan, request.mask(), options.bin, scatter, options.reverse_bins)
    detector, angles = Detector.of(request), request.angles[request.thinned]
    center, rows = _center(detector), request.rows()
    geometry = detector.geometry(
        -angles if options.rotation == "reversed" else angles,
        detector.count - 1 - center if options.reverse_bins else center,
    )
    plain = Projector(geometry, options.size or detector.count)
    terms = reader.read(request.thinned, rows)
    attenuation = _attenuation(request, reader, plain)
    radii = _radii(request)
    mu = None if attenuation is None else attenuation.values
    study = Study(terms, plain, radii, _blur(request, radii), mu)
    if attenuation is not None and attenuation.uniform is None:
        check_coverage(request, attenuation.values, terms.counts)
    _check_orbit(request, study)
    study = tried(request, study, None if attenuation is None else attenuation.widest)

    pitch = scan.setup.row_pitch or detector.spacing / options.bin
    step = request.row_step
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
        slice_spacing=step * pitch,
        steps=steps,
        inputs=() if attenuation is None else attenuation.files,
    )
    gains = study.end_gains(step * pitch) if adjacent else None
    return with_model(request, prepared, study.terms, gains)


def _center(detector: Detector) -> float:
    """Attenuation makes opposite views differ, so the counts are not asked where the axis is."""
    stated = detector.request.scan.setup.center
    if detector.given_axis is not None:
        return detector.given_axis
    return detector.index((len(detector.columns) - 1) / 2 if stated is None else stated)


def _attenuation(request: Request, reader: TermReader, plain: Projector) -> Attenuation | None:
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

    return attenuation_of(request, given, energy, reader, plain, corrected)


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


def _check_orbit(request: Request, study: Study) -> None:
    """Doubt radii that put the camera inside the body, as those in the wrong unit do."""
    if study.mu is None or study.radii is None:
        return
    area = np.count_nonzero(study.mu > study.mu.max() / 4, axis=(1, 2)).max()
    if study.radii.max() < (body := pixel_width(study.plain) * np.sqrt(area / np.pi)) / 2:
        request.report.doubted.append(
            f"an orbit of radius {study.radii.max():.3g} lies inside the body's {body:.3g}: "
            f"give {option('radius')} in {request.scan.unit}"
        )
