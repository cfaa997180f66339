"""Emission counts. They are never interpolated: gaps and uneven bins become factors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastel import _checks, preprocess
from fastel._checks import Array
from fastel._io import LazyFrames, Scan
from fastel._io.errors import ScanError
from fastel._prepare.detector import Detector
from fastel._prepare.request import Prepared, Request
from fastel._spelling import option
from fastel._volume.arrays import ArraySource
from fastel.preprocess._bins import smooth_randoms


def prepare_emission(request: Request) -> Prepared | None:
    """Read the counts, and build the terms of their model."""
    if not _is_emission(request):
        return None
    scan, binning, notes = request.scan, request.options.bin, request.report.assumed
    notes.append("values taken as emission counts")
    mask, detector = request.mask(), Detector.of(request)
    counts, factors, background = _terms(scan, mask, request.thinned, request.rows(), binning)
    if background is not None and counts.any():
        notes.append(
            f"the smoothed background is {background.sum() / counts.sum():.0%} of the counts"
        )
    sample = _terms(scan, mask, request.views, request.sample_rows(), binning)
    center = detector.center(_corrected(*sample).mean(axis=0), request.angles[request.views])
    steps = ["even bins"] * (scan.positions is not None) + ["binning"] * (binning > 1)
    angles = request.angles[request.thinned]
    prepared = detector.prepared(
        ArraySource(counts), angles, center, "emission", [*steps, "Poisson model"]
    )
    if request.options.noise_model == "gaussian":
        source = ArraySource(_corrected(counts, factors, background))
        return replace(prepared, source=source, steps=[*steps, "background", "gaps filled"])
    return replace(prepared, factors=factors, background=background)


def _is_emission(request: Request) -> bool:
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


def _terms(
    scan: Scan, mask: LazyFrames | None, views: Array, rows: Array, binning: int
) -> tuple[Array, Array, Array | None]:
    """The counts, factors and background of some slices."""

    def stack(frames: LazyFrames) -> Array:
        part = (frames.select(views) if len(frames) > 1 else frames)[:, rows.ravel()]
        return np.broadcast_to(part, (len(views), *part.shape[1:])).swapaxes(0, 1).astype("f4")

    def even(values: Array) -> Array:
        values = np.where(works, values, np.float32(0))
        if scan.positions is not None:
            values = preprocess.resample_bins(values, scan.positions).counts
        values = values.reshape(*rows.shape, *values.shape[1:]).sum(axis=1)
        return preprocess.bin_pixels(values, binning) * binning

    counts = stack(scan.projections)
    works = np.isfinite(counts) & (True if mask is None else stack(mask) != 0)
    _checks.non_negative("emission counts", np.where(works, counts, 0))
    randoms = scan.background
    background = None if randoms is None else even(smooth_randoms(stack(randoms), works))
    return even(counts), even(np.ones_like(counts)), background


def _corrected(counts: Array, factors: Array, background: Array | None) -> Array:
    """Line integrals, for the methods that have no model of the counts."""
    rest = counts if background is None else counts - background
    usable = factors > 0.3 * factors.mean(axis=(1, 2), keepdims=True)
    return preprocess.fill_missing(rest / np.where(usable, factors, np.nan))
