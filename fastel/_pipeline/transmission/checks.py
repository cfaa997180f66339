"""What the sample of a transmission scan shows: faults, and corrections of its line integrals."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._geometry.angles import is_half_turn, widest_gap
from fastel._geometry.planar import CircularScan
from fastel._pipeline import messages
from fastel._pipeline.messages import spans
from fastel._pipeline.request import Request
from fastel._pipeline.transmission.axis import place_axis
from fastel._pipeline.transmission.scan import Transmission, leave_out
from fastel.preprocess._axis.policy import strongest
from fastel.preprocess._coarse import rms
from fastel.preprocess._consistency import (
    BAD,
    FEWEST_BINS,
    FEWEST_VIEWS,
    SinogramFit,
    image_residual,
    moves_down_the_rows,
)
from fastel.preprocess._counts import local_noise
from fastel.preprocess._hardening import fit_hardening
from fastel.preprocess._interior import Exterior
from fastel.preprocess._stripes import WideRings, subtract_stripes

_FRAMES = 12  # that are read to see in which direction the object moves
_PROFILE = 128  # rows to which they are binned
_GAP = 12  # degrees: the penalty bridges a narrower one
_CUT = 0.1  # of the image: more is no mere unevenness of the air
_ROUNDS = 2  # of leaving out stray views, after each of which more may show


def checked(scan: Transmission, plain: Transmission, cone: bool) -> Transmission:
    """The scan without its stray views, and with its warnings told. `plain` has no axis yet."""
    options, report = scan.request.options, scan.request.report
    # One slice tells less of the axis than a cone's band, or the alignment, has told.
    scan, warnings, misfit = _checked(scan, keep_axis=cone or options.align)
    # A tilt series fits nearly as well about the wrong direction, so the fit does not tell.
    suspect = warnings or options.align or not is_half_turn(plain.angles) or misfit > BAD / 3
    if suspect and not cone and not report.doubted:
        warnings = _turned(plain) or warnings
    report.doubted.extend(warnings)
    _check_gap(scan)
    return scan


def corrected(scan: Transmission, cone: bool) -> Transmission:
    """The scan with the corrections of its line integrals that need the geometry."""
    if share := scan.starved:
        messages.STARVED.tell(scan.request.report, share=share)
    return _with_rings(_with_exterior(_with_hardening(scan)), cone)


def _checked(scan: Transmission, keep_axis: bool) -> tuple[Transmission, list[str], float]:
    """Leave out the views that stray from the rest, and find the axis anew unless it is kept.

    Also return the warnings about the axis and what else no image explains, and the misfit.
    """
    report, detector = scan.request.report, scan.detector
    for rounds_left in range(_ROUNDS, -1, -1):
        if len(scan.views) < FEWEST_VIEWS or detector.count < FEWEST_BINS:
            return scan, detector.warnings(scan.axis), 0.0
        geometry = scan.geometry._with(center=scan.axis.seen)
        fit = SinogramFit.of(strongest(scan.sample, 1)[0], geometry)
        messages.note_misfit(report, fit.misfit)
        cause = fit.cause()
        if cause is None or cause.strays is None or not rounds_left:
            break
        if not leave_out(scan.request, scan.views, cause.strays, messages.STRAY_VIEWS).any():
            return scan, detector.warnings(scan.axis), fit.misfit
        scan = scan.without(cause.strays)
        scan = scan if keep_axis else place_axis(scan)
    warnings = detector.warnings(scan.axis)
    if scan.starved and (cause is None or cause.kind == "dense"):
        return scan, warnings, fit.misfit  # which has a warning of its own
    if cause is not None and cause.strays is None:
        # It also misleads the search for the axis, which then cannot contradict the user.
        warnings = warnings if scan.axis.seen is None else []
        warnings.insert(0, messages.CAUSES[cause.kind].text(**cause.sizes))
    elif fit.is_bad:
        warnings.insert(0, messages.NO_FIT.text(misfit=fit.misfit))
    return scan, warnings, fit.misfit


def _turned(scan: Transmission) -> list[str]:
    """The warning that the axis lies along the rows, from a few frames."""
    options, count = scan.request.options, scan.raw.source.shape[1]
    if min(count, scan.detector.count) < FEWEST_BINS:
        return []
    down = -(-count // _PROFILE)
    rows = np.arange(count // down * down).reshape(-1, down)
    views = np.unique(np.linspace(0, len(scan.views) - 1, _FRAMES).astype(int))
    frames = np.hstack([scan.look(rows, views[[at]]) for at in range(len(views))])
    if not moves_down_the_rows(frames):
        return []
    other = "y" if options.tilt_axis == "x" else "x"
    return [messages.AXIS_ALONG_ROWS.text(other=other)]


def _check_gap(scan: Transmission) -> None:
    """Warn of the directions that leaving bad views out has lost."""
    request = scan.request
    lost, before = np.rad2deg(
        [widest_gap(request.angles[some], np.pi) for some in (scan.views, request.views)]
    )
    if lost >= max(_GAP, 3 * before):
        views = spans(np.setdiff1d(request.views, scan.views))
        messages.GAP.tell(request.report, views=views, degrees=lost)


def _with_hardening(scan: Transmission) -> Transmission:
    """The scan with the polynomial that its sample shows, if that is asked for."""
    report = scan.request.report
    if scan.request.options.beam_hardening != "auto":
        return scan
    if (found := fit_hardening(strongest(scan.sample, 3), scan.geometry)) is None:
        messages.NO_HARDENING.tell(report)
        return scan
    report.measured["beam_hardening"] = list(found.coefficients)
    messages.HARDENING.tell(report, coefficients=",".join(f"{one:g}" for one in found.coefficients))
    return scan.with_steps(hardening=found)


def _with_exterior(scan: Transmission) -> Transmission:
    """The scan without what lies far outside the image, if it is an interior scan."""
    request = scan.request
    if scan.shows_air or request.options.no_air or scan.recipe.hardening is not None:
        return scan
    sinogram = strongest(scan.sample, 1)[0]
    if (found := Exterior.of(sinogram, scan.views, len(request.angles), scan.axis.center)) is None:
        return scan
    messages.INTERIOR.tell(request.report)
    solves = request.options.method != "fbp"
    return scan.with_steps(exterior=found.for_solver(scan.final_geometry) if solves else found)


def _with_rings(scan: Transmission, cone: bool) -> Transmission:
    """Tell of the sample's stripes. If they grow with their width, the widest go too."""
    width, report = scan.request.options.stripes, scan.request.report
    if width == 0 or scan.recipe.shifts is not None:  # the sample's stripes have moved
        return scan
    before = strongest(scan.sample, 1)[0]
    strength = subtract_stripes(after := before.copy(), width, scan.axis.center, scan.arc)
    if strength and width is None and not cone:
        scan = scan.with_steps(rings=(rings := WideRings.of(scan.final_geometry, strength)))
        rings.remove(thinned := after[np.isin(scan.views, scan.final_views)])
        before, after = before[np.isin(scan.views, scan.final_views)], thinned
    removed = (before - after).mean(axis=0)
    report.measured["stripes"] = float(f"{rms(removed):.3g}")
    if (most := np.abs(removed).max()) > np.sqrt(np.median(local_noise(before)[1])):
        messages.RINGS.tell(report, usual=rms(removed), most=most)
    return scan


def review(request: Request, sinogram: Array, geometry: CircularScan, image: Array) -> None:
    """Report what the image leaves unexplained, and how much of it non-negativity cut away."""
    if min(geometry.n_detectors, len(image)) < FEWEST_BINS:
        return
    cut, residual, too_much = image_residual(sinogram, geometry, image)
    report, constrained = request.report, request.options.method == "auto" and image.min() >= 0
    messages.note_image(report, cut if constrained else None, residual)
    if constrained and cut > _CUT:
        messages.CUT.tell(report, share=cut)
    elif too_much and not report.doubted:
        messages.UNEXPLAINED.tell(report, share=residual)
