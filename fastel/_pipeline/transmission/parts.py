"""A stacked scan: its parts are corrected one by one, and read as one list of views."""

from __future__ import annotations

import hashlib
import itertools
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.spatial import ConeVectors
from fastel._pipeline import messages
from fastel._pipeline.report import Report
from fastel._pipeline.request import Request
from fastel._pipeline.transmission.pose import (
    can_fit,
    fitted_views,
    small_frames,
    stage_of,
    with_setup,
)
from fastel._pipeline.transmission.scan import Transmission
from fastel._volume.source import Frames, Slicing, Source, Stack
from fastel.preprocess._axis import reprojection

_ALIKE = 0.02  # of the signal: parts that differ by less may be joined in any order


def split(request: Request) -> list[Request]:
    """A request without `slices` for each part that has views to use, with its own report."""
    scan, options = request.scan, replace(request.options, slices=None)
    if not scan.setup.parts:
        return [replace(request, options=options)]
    requests = []
    for part in scan.setup.parts:
        setup = replace(scan.setup, center=part.center, open_beam=part.open_beam)
        views = np.intersect1d(request.views, part.views)
        one = Request(replace(scan, setup=setup), options, Report(), request.angles, views)
        requests += [one] * (len(one.thinned) > 1)
    return requests or [replace(request, options=options)]


def merge_reports(report: Report, parts: list[Transmission], lead: int) -> None:
    """Add what the parts report. A sentence that only some have names them."""
    reports = [part.request.report for part in parts]
    if reports[lead] is report:
        return
    report.facts |= reports[lead].facts
    report.measured |= reports[lead].measured
    report.measured["centers"] = [part.detector.column(part.axis.center) for part in parts]
    for name in {"shifts", "vertical_shifts"} & report.measured.keys():
        report.measured[name] = np.sum([one.measured[name] for one in reports], axis=0).tolist()
    for kind in "assumed", "mended", "doubted":
        lists = [getattr(one, kind) for one in reports]
        for text in dict.fromkeys(itertools.chain(*lists)):
            own = [str(at + 1) for at, texts in enumerate(lists) if text in texts]
            shared = len(own) == len(parts)
            getattr(report, kind).append(text if shared else f"part {', '.join(own)}: {text}")


def in_order(parts: list[Transmission], report: Report) -> list[Transmission]:
    """The parts with their heights negated, if only then they agree where they overlap."""
    if len(parts) < 2 or not all(map(can_fit, parts)):
        return parts
    blocks, stages = [], []
    for part in parts:
        some = fitted_views(part)[::2]
        frames, down, across = small_frames(part, some, reprojection.BINS // 2)
        blocks.append(frames)
        stages.append(stage_of(part, part.views[some]).binned(down, across))

    def fit(sign: int) -> reprojection.VolumeFit:
        vectors = [replace(one, heights=sign * one.heights).geometry().vectors for one in stages]
        return reprojection.fit(np.hstack(blocks), ConeVectors(np.vstack(vectors), stages[0].shape))

    stated, other = fit(1), fit(-1)
    if other.beats(stated):
        messages.OTHER_SIGN.tell(report, what="the step between the parts")
        heights = parts[0].request.scan.setup.heights
        assert heights is not None
        return [with_setup(part, heights=-heights) for part in parts]
    means = np.array([block.mean(axis=1) for block in blocks])
    if not stated.beats(other) and means.std(axis=0).max() > _ALIKE * np.abs(means).max():
        messages.ORDER_UNSEEN.tell(report)
    return parts


@dataclass(frozen=True)
class Joined:
    """The sinograms of several scans on one detector, with their views end to end."""

    parts: tuple[Source, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        rows, _, bins = self.parts[0].shape
        return rows, sum(part.shape[1] for part in self.parts), bins

    def read(self, start: int, stop: int) -> tuple[Array, Array | None]:
        values, weights = zip(*(part.read(start, stop) for part in self.parts), strict=True)
        return np.hstack(values), None if weights[0] is None else np.hstack(weights)

    def read_bytes(self, n_slices: int) -> int:
        # Values and weights, in parts and joined.
        held = 16 * n_slices * self.shape[1] * self.shape[2]
        return held + max(part.read_bytes(n_slices) for part in self.parts)

    def fingerprint(self) -> str:
        return hashlib.sha256(" ".join(p.fingerprint() for p in self.parts).encode()).hexdigest()

    def frames(self) -> _JoinedFrames | None:
        frames = tuple(filter(None, (part.frames() for part in self.parts)))
        alike = len(frames) == len(self.parts) and len({one.dtype for one in frames}) == 1
        return _JoinedFrames(frames) if alike else None

    def with_frames(self, frames: Stack) -> Joined:
        edges = np.cumsum([0, *(part.shape[1] for part in self.parts)]).tolist()
        runs = (_Run(frames, *ends) for ends in itertools.pairwise(edges))
        return Joined(tuple(p.with_frames(run) for p, run in zip(self.parts, runs, strict=True)))


@dataclass(frozen=True)
class _JoinedFrames:
    parts: tuple[Frames, ...]
    block = 1

    @property
    def shape(self) -> tuple[int, ...]:
        return sum(part.shape[0] for part in self.parts), *self.parts[0].shape[1:]

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return self.parts[0].dtype

    def read(self, start: int, stop: int) -> Array:
        blocks = []
        for part in self.parts:
            if start < part.shape[0] and stop > 0:
                blocks.append(part.read(max(start, 0), min(stop, part.shape[0])))
            start, stop = start - part.shape[0], stop - part.shape[0]
        return np.concatenate(blocks)


@dataclass(frozen=True)
class _Run:
    """Some neighbouring frames of a decoded copy."""

    frames: Stack
    start: int
    stop: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stop - self.start, *self.frames.shape[1:]

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return self.frames.dtype

    def __getitem__(self, key: Slicing) -> Array:
        first, *rest = key if isinstance(key, tuple) else (key,)
        own = range(self.start, self.stop)[first]
        return self.frames[(slice(own.start, own.stop, own.step), *rest)]
