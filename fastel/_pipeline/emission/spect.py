"""SPECT: one volume, seen through attenuation and a collimator's blur."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastel._checks import Array
from fastel._io import MILLIMETRES, LazyFrames
from fastel._io.errors import NeedsOption, ScanError
from fastel._pipeline.detector import Detector
from fastel._pipeline.emission.attenuation import Attenuation, attenuation_of, check_coverage
from fastel._pipeline.emission.counts import (
    TermReader,
    compared,
    is_emission,
    mirrored_maps,
    warn_of_best,
    with_model,
)
from fastel._pipeline.options import Options
from fastel._pipeline.request import Kind, Prepared, Request
from fastel._projectors import Projector
from fastel._projectors.linear import pixel_width
from fastel._projectors.response import FWHM
from fastel._spelling import option
from fastel._volume.source import ArraySource
from fastel.preprocess._attenuation import water
from fastel.preprocess._emission import (
    CLEARLY,
    Deviance,
    Study,
    Terms,
    osem,
    scatter_from,
    side_windows,
)

_TECHNETIUM = 140.5  # keV
# A low-energy, high-resolution collimator resolves about 3.8 mm at its face, and 7.5 at 100 mm.
_COMMON_BLUR = ((7.5 - 3.8) / 100 / FWHM, 3.8 / FWHM)
_MOST_SCATTER = 0.8  # of the photopeak's counts
_OVERRULES = 0.15  # the share by which a model must fit better, to overrule the usual one
_SHARPER = 0.5  # the same without blur, which converges sooner and fits more of the noise


def _is_spect(request: Request) -> bool:
    """Emission counts whose file or options tell of a gamma camera."""
    asked = any(map(request.options.given, ("blur", "radius", "reverse_bins")))
    return bool(request.scan.setup.windows or asked) and is_emission(request)


def _prepare(request: Request) -> Prepared:
    """Build the camera's model, and try what was guessed of it against the counts."""
    scan, options = request.scan, request.options
    if request.fan is not None:
        raise ScanError("SPECT is modelled for parallel holes only, so it takes no distances")
    scatter = None if options.no_scatter else _scatter(request)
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
    study = _tried(request, study, None if attenuation is None else attenuation.widest)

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


def _scatter(request: Request) -> LazyFrames | None:
    """The scatter in the photopeak, from the energy windows beside it."""
    windows, report = request.scan.setup.windows, request.report
    if len(windows) < 2:
        return None
    peak, others = windows[0], [window for window in windows[1:] if len(window.ranges) == 1]
    sides = side_windows(peak.ranges, [window.ranges[0] for window in others])
    if not sides:
        report.assumed.append("no energy window is known to lie beside the photopeak")
        return None
    scatter = scatter_from([(others[at].counts[:], weight) for at, weight in sides])
    names = ("{:g} to {:g} keV".format(*others[at].ranges[0]) for at, _ in sides)
    report.mended.append(f"scatter is estimated from {' and '.join(names)}")
    if (share := scatter.sum() / max(peak.counts[:].sum(dtype=float), 1)) > _MOST_SCATTER:
        report.doubted.append(
            f"the side windows put the scatter at {share:.0%} of the counts: choose the "
            f"photopeak with {option('window')}, or give {option('no_scatter', True)}"
        )
    return LazyFrames.of(scatter)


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
        return osem(terms, Study(terms, plain, None, None, mu).projector())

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
    """Warn of radii that put the camera inside the body, as those in the wrong unit do."""
    if study.mu is None or study.radii is None:
        return
    area = np.count_nonzero(study.mu > study.mu.max() / 4, axis=(1, 2)).max()
    if study.radii.max() < (body := pixel_width(study.plain) * np.sqrt(area / np.pi)) / 2:
        request.report.doubted.append(
            f"an orbit of radius {study.radii.max():.3g} lies inside the body's {body:.3g}: "
            f"give {option('radius')} in {request.scan.unit}"
        )


def _tried(request: Request, study: Study, widest: Array | None) -> Study:
    """The study less any guess that the counts refute. Likely mistakes are warned of.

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
        report.assumed.append(f"{note} {compared(found, fit)}")
        study, fit = other, found
        return True

    if widest is not None and study.mu is not None:
        cylinder = replace(study, mu=np.broadcast_to(widest, study.mu.shape))
        overruled(cylinder, "the body is as wide where it is cold", CLEARLY)
        if options.attenuation is None and not overruled(
            replace(study, mu=None), "the counts show no attenuation", _OVERRULES
        ):
            report.assumed.append(f"the body is water: for a map, give {option('attenuation')}")
    guessed = options.blur is None and study.blur is not None
    if guessed and not overruled(replace(study, blur=None), "the counts show no blur", _SHARPER):
        report.assumed.append(
            f"the collimator is a low-energy, high-resolution one: else give {option('blur')}"
        )
    warn_of_best(report, fit, mistakes)
    return study


def _mistakes(options: Options, study: Study, outlined: bool) -> dict[str, Deviance]:
    """How the counts fit once each common mistake is undone, for `warn_of_best`."""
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
    fits = mirrored_maps(study.mu, lambda mu: replace(study, mu=mu).fit())
    return fits | {wrong_side + how: study.flipped(what).fit() for what, how in remedies.items()}


SPECT = Kind(
    "emission (SPECT)",
    _is_spect,
    _prepare,
    ("attenuation", "psf", "blur", "radius", "reverse_bins", "no_scatter", "rotation"),
)
