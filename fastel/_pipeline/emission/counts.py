"""What PET and SPECT share: reading the counts, modelling them, and reporting the model's fit."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fastel import _checks, preprocess
from fastel._checks import Array
from fastel._io import LazyFrames, Scan
from fastel._io.errors import ScanError
from fastel._pipeline.report import Report
from fastel._pipeline.request import Prepared, Request
from fastel._projectors import Linear
from fastel._spelling import option
from fastel._volume.run import Summary
from fastel._volume.source import ArraySource
from fastel.preprocess._bins import smooth_randoms
from fastel.preprocess._emission import Deviance, Terms, slice_deviances

_TOO_HIGH = 1.5  # right models reach 1.2, with the errors of pixels and of an outline
_MIRRORS: Mapping[str, tuple[int, ...]] = {
    "mirrored left to right": (2,),
    "mirrored top to bottom": (1,),
    "turned by 180 degrees": (1, 2),
    "with its slices in reverse order": (0,),
}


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


@dataclass(frozen=True)
class TermReader:
    """Reads `Terms` from a scan. ``scatter`` is an expected background, smooth already."""

    scan: Scan
    mask: LazyFrames | None
    binning: int
    scatter: LazyFrames | None = None
    mirror: bool = False

    def read(self, views: Array, rows: Array) -> Terms:
        """The terms of some views, for (slices, detector rows in each)."""
        scan = self.scan

        def stack(frames: LazyFrames) -> Array:
            part = (frames.select(views) if len(frames) > 1 else frames)[:, rows.ravel()]
            return np.broadcast_to(part, (len(views), *part.shape[1:])).swapaxes(0, 1).astype("f4")

        def even(values: Array) -> Array:
            values = np.where(works, values, np.float32(0))
            if scan.positions is not None:
                values = preprocess.resample_bins(values, scan.positions).counts
            values = values.reshape(*rows.shape, *values.shape[1:]).sum(axis=1)
            return preprocess.bin_pixels(values, self.binning) * self.binning

        counts = stack(scan.projections)
        works = np.isfinite(counts) & (True if self.mask is None else stack(self.mask) != 0)
        _checks.non_negative("emission counts", np.where(works, counts, 0))
        parts = [] if self.scatter is None else [stack(self.scatter)]
        if scan.background is not None:
            parts.append(smooth_randoms(stack(scan.background), works))
        background = even(np.sum(parts, axis=0)) if parts else None
        terms = Terms(even(counts), even(np.ones_like(counts)), background)
        return terms.mirrored() if self.mirror else terms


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
        review=functools.partial(_review, request, terms, prepared.projector),
    )


def _review(request: Request, terms: Terms, A: Linear, summary: Summary) -> None:
    """Report the deviance of the finished image."""
    report, images = request.report, np.reshape(summary.volume[...], (-1, *A.image_shape[-2:]))
    totals, bins = slice_deviances(terms, A, images, request.options.psf)
    if not bins.any():
        report.facts["deviance"] = "unknown, as no bin expects a whole count"
        return
    overall = float(totals.sum() / bins.sum())
    report.facts["deviance"] = f"{overall:.2f} in a bin (about 1 if the model fits)"
    report.measured["deviance"] = overall
    report.measured["deviance_by_slice"] = (totals / np.maximum(bins, 1)).round(3).tolist()
    if overall > _TOO_HIGH:
        report.doubted.append(
            f"the image does not explain the counts (a deviance of {overall:.3g}): check the "
            f"geometry and the attenuation, and that the values are counts as measured"
        )


def compared(one: Deviance, other: Deviance) -> str:
    """Both figures, for a message."""
    return f"(a deviance of {one.mean:.3g} against {other.mean:.3g})"


def warn_of_best(report: Report, given: Deviance, others: Mapping[str, Deviance]) -> None:
    """Warn if another model fits clearly better. Each key is the warning, with a ``{}``."""
    if others:
        sentence, best = min(others.items(), key=lambda item: item[1].mean)
        if best.beats(given):
            report.doubted.append(sentence.format(compared(best, given)))


def mirrored_maps(mu: Array, fit: Callable[[Array], Deviance]) -> dict[str, Deviance]:
    """The fits of the map in the other ways that it may lie, for `warn_of_best`."""
    return {
        f"the counts fit the attenuation map better {how} {{}}: check how it lies": fit(other)
        for how, axes in _MIRRORS.items()
        if not np.allclose(other := np.flip(mu, axes), mu, atol=0.01 * mu.max())
    }
