"""The open beam: flats and darks, without those that were taken wrongly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastel._checks import Array
from fastel._io import LazyFrames
from fastel._io.errors import ScanError
from fastel._pipeline.report import spans
from fastel._pipeline.request import Request, chosen
from fastel._pipeline.transmission.rows import read_rows
from fastel._pipeline.transmission.views import coarsely
from fastel._runtime.threads import each
from fastel._spelling import option
from fastel.preprocess._frames import average, transmitted

_DARK_LIMIT = 0.005  # of the beam: a dark that strays by less changes no image
_FLAT_LIMIT = 0.03  # of the beam: flats flicker by less
_OUTLIER = 5  # times the usual departure of a frame from the others
_OFF = 0.25  # of the brightest flats: no beam drifts this far


@dataclass(frozen=True, eq=False)
class Beam:
    """The averaged dark, and above it the beam of each group of flats."""

    dark: Array
    beams: Array
    times: Array  # the projections before each group

    def transmitted(self, frames: Array, views: Array, rows: Array) -> Array:
        """The fraction that passes in some rows of some views; NaN at dead pixels."""
        fractions = transmitted(frames, self.dark[rows], self.beams[:, rows], self.times, views)
        return fractions.astype(np.float32, copy=False)

    def levels(self, frames: Array, views: Array, rows: Array) -> Array:
        """The share of the beam that arrives in each view, over all these rows."""
        some = slice(None, None, 1 + frames.shape[2] // 512)
        frames, dark, beams = frames[..., some], self.dark[rows, some], self.beams[:, rows, some]
        arrived = np.nan_to_num(coarsely(frames) - coarsely(dark[None])).sum(axis=1)
        sent = np.nan_to_num(coarsely(beams)).sum(axis=1)
        return arrived / np.interp(views + 0.5, self.times, sent)


def measure_beam(request: Request, raw: Array) -> Beam:
    """Average the sound flats and darks. `raw` holds the sample rows of the projections."""
    scan, report = request.scan, request.report
    darks = _Frames.of(request, scan.darks, "darks")
    flats = _Frames.of(request, scan.flats, "flats")
    sample = raw[:: -(-len(raw) // 64)]
    brightest = float(np.percentile(sample[np.isfinite(sample)], 99.5))
    if darks is not None:
        darks = darks.without(_lit(darks.levels, brightest), "do not match the other darks")
    dark = np.zeros(scan.projections.shape[1:]) if darks is None else average(darks.frames)
    if flats is None:
        level = scan.setup.open_beam
        if level is None:
            fractions = 0 < brightest < 1.5 and darks is None
            level = 1.0 if fractions else brightest - float(np.median(dark))
            report.assumed.append(f"no flats: the open beam is taken as {level:.5g}")
        beams, times = np.full((1, *dark.shape), level), np.zeros(1)
    else:
        taken = np.zeros(len(flats.every)) if scan.flat_views is None else scan.flat_views
        floor = 0 if darks is None else np.median(darks.profiles, axis=0)
        shaded = _shaded(flats.profiles - floor, taken[flats.kept])
        flats = flats.without(shaded, "have no beam, or something in it")
        frames, taken = flats.frames, taken[flats.kept]
        times = np.unique(taken)
        beams = np.stack(each(lambda time: average(frames.select(taken == time)) - dark, times))
    dead = np.asarray(~(beams > 0).all(axis=0))
    _check_intensities(request, sample, dark, beams, dead)
    if dead.any():
        report.mended.append(
            f"dead pixels, filled from their neighbours: {dead.sum()} of {dead.size}"
        )
    if len(times) > 1:
        report.assumed.append(f"flats interpolated between {len(times)} groups")
    return Beam(dark.astype(np.float32), beams.astype(np.float32), times)


@dataclass(frozen=True)
class _Frames:
    """The flats or darks that are in use, and a coarse profile of each."""

    request: Request
    name: str
    every: LazyFrames
    kept: Array
    profiles: Array

    @classmethod
    def of(cls, request: Request, frames: LazyFrames | None, name: str) -> _Frames | None:
        use, skip = (getattr(request.options, f"{verb}_{name}") for verb in ("use", "skip"))
        if frames is None:
            if use or skip:
                raise ScanError(f"the scan has no {name} to choose from")
            return None
        kept = chosen(len(frames), name, use, skip)
        if not len(kept):
            return None
        sample = read_rows(frames.select(kept), request.sample_rows().ravel())
        return cls(request, name, frames, kept, np.nan_to_num(coarsely(sample)))

    @property
    def frames(self) -> LazyFrames:
        return self.every.select(self.kept)

    @property
    def levels(self) -> Array:
        return self.profiles.mean(axis=1)

    def without(self, bad: Array, why: str) -> _Frames:
        """Leave some out and say so, unless the user has named the ones to use."""
        if not bad.any() or self.request.options.given(f"use_{self.name}"):
            return self
        self.request.report.mended.append(
            f"left out {self.name} {spans(self.kept[bad])}, which {why}"
        )
        return _Frames(self.request, self.name, self.every, self.kept[~bad], self.profiles[~bad])


def _lit(levels: Array, brightest: float) -> Array:
    """The darks that saw light or were dropped. Most may be lit, so the lowest show the level."""
    least = min(levels[levels != 0], default=0)
    beam = max(brightest - least, 0)
    low = levels[(levels <= least + 0.1 * beam) & ((levels != 0) | (least == 0))]
    usual = np.quantile(low, 0.5, method="lower")
    scatter = np.quantile(np.abs(low - usual), 0.5, method="lower")
    return np.abs(levels - usual) > max(_DARK_LIMIT * beam, _OUTLIER * scatter)


def _shaded(profiles: Array, times: Array) -> Array:
    """The flats that differ from the others of their group. Whatever spoils one makes it darker."""
    levels = profiles.mean(axis=1)
    if not levels.max() > 0:
        return np.zeros(len(levels), bool)
    bad = levels < _OFF * levels.max()
    for time in np.unique(times[~bad]):
        group = np.flatnonzero((times == time) & ~bad)
        bright = group[levels[group] >= np.quantile(levels[group], 0.5, method="higher")]
        usual = np.median(profiles[bright], axis=0)
        strays = np.sqrt(np.mean((profiles[group] - usual) ** 2, axis=1)) / usual.mean()
        # Neighbouring parts of a difference tell its noise, which few photons make large.
        noise = np.median(np.abs(np.diff(profiles[group] - usual, axis=1))) / usual.mean()
        typical = max(np.quantile(strays, 0.5, method="lower"), noise)
        bad[group] = strays > max(_FLAT_LIMIT, _OUTLIER * typical)
    return bad


def _check_intensities(
    request: Request, sample: Array, dark: Array, beams: Array, dead: Array
) -> None:
    """Refuse or doubt values whose log would mean nothing."""
    if request.scan.flats is not None and dead.mean() > 0.9:
        raise ScanError("the flats are no brighter than the darks: they may be swapped or blank")
    above = coarsely(sample - dark[request.sample_rows().ravel()])
    above = above[np.isfinite(above)]
    # Behind an opaque object noise makes half of the values negative, but only slightly.
    negative = np.mean(above < -0.05 * np.percentile(np.abs(above), 99))
    if negative <= 0.05 and np.nanmax(beams) > 0:
        return
    if request.scan.darks is not None and request.scan.flats is not None:
        request.report.doubted.append(
            f"{negative:.0%} of the values are below the darks, which saw light unless the beam "
            f"was off throughout: check {option('darks')}"
        )
        return
    raise ScanError(
        f"{negative:.0%} of the values are negative, so they cannot be intensities, as when a "
        f"mean has been subtracted: give the raw frames, or use the values as they are, with "
        f"{option('data', 'attenuation')}"
    )
