"""Counts with the terms of their model. They are never interpolated: gaps become factors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastel import _checks, preprocess
from fastel._checks import Array
from fastel._io import LazyFrames, Scan
from fastel.preprocess._bins import smooth_randoms

_USABLE = 0.3  # of the mean factor: dividing by less would amplify the noise too much


@dataclass(frozen=True)
class Terms:
    """Stacks of (slices, views, bins). The counts' mean is ``factors * A u + background``."""

    counts: Array
    factors: Array
    background: Array | None

    def corrected(self) -> Array:
        """Line integrals, for the methods that have no model of the counts."""
        rest = self.counts if self.background is None else self.counts - self.background
        usable = self.factors > _USABLE * self.factors.mean(axis=(1, 2), keepdims=True)
        return preprocess.fill_missing(rest / np.where(usable, self.factors, np.nan))

    def scaled(self, gains: Array) -> Terms:
        """The same counts, where only a share of the photons is detected."""
        return replace(self, factors=self.factors * gains.astype(np.float32))

    def summed(self, slabs: Array) -> Terms:
        """The terms of (slabs, slices in each)."""
        background = None if self.background is None else self.background[slabs].sum(axis=1)
        return Terms(self.counts[slabs].sum(axis=1), self.factors[slabs].sum(axis=1), background)

    def mirrored(self) -> Terms:
        """The terms with the order of the bins reversed."""
        background = None if self.background is None else self.background[..., ::-1]
        return Terms(self.counts[..., ::-1], self.factors[..., ::-1], background)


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
