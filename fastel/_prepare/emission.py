"""Emission counts. They are never interpolated: gaps and uneven bins become factors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastel import _checks, preprocess
from fastel._checks import Array
from fastel._io import Scan
from fastel._io.scan import LazyFrames
from fastel._prepare.request import Detector, Prepared, Request, checked_mask
from fastel._volume.arrays import ArraySource
from fastel.preprocess._bins import smooth_randoms


def prepare_emission(scan: Scan, angles: Array, request: Request, views: Array) -> Prepared:
    """Read the counts, and build the terms of their model."""
    notes = ["values taken as emission counts"]
    mask, detector = checked_mask(scan, notes), Detector.of(scan, request.binning)
    n_rows = scan.projections.shape[1]
    rows = request.rows(n_rows)
    counts, factors, background = _terms(scan, mask, views, rows, request.binning)
    if background is not None and counts.any():
        notes.append(
            f"the smoothed background is {background.sum() / counts.sum():.0%} of the counts"
        )
    sample = _terms(
        scan, mask, np.arange(len(angles)), request.sample_rows(n_rows), request.binning
    )
    center = detector.center(_corrected(*sample).mean(axis=0), angles, request, notes)
    geometry = detector.geometry(angles[views], request, center)
    steps = ["even bins"] * (scan.positions is not None) + ["binning"] * (request.binning > 1)
    prepared = Prepared(
        ArraySource(counts),
        geometry,
        "emission",
        detector.column(center),
        rows,
        request.binning,
        [*steps, "Poisson model"],
        notes,
    )
    if request.noise == "gaussian":
        source = ArraySource(_corrected(counts, factors, background))
        return replace(prepared, source=source, steps=[*steps, "background", "gaps filled"])
    return replace(prepared, factors=factors, background=background)


def _terms(
    scan: Scan, mask: LazyFrames | None, views: Array, rows: Array, binning: int
) -> tuple[Array, Array, Array | None]:
    """The counts, factors and background of some slices."""

    def stack(frames: LazyFrames) -> Array:
        part = (frames._select(views) if len(frames) > 1 else frames)[:, rows.ravel()]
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
