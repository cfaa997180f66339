"""A scan as a stack of corrected sinograms that are read on demand."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._io import LazyFrames
from fastel._pipeline.transmission.rows import FEW_ROWS, Crop, by_frames, read_rows, runs
from fastel._runtime.threads import each, thread_count
from fastel._volume.source import Stack, describe, describe_files
from fastel.preprocess._air import Air
from fastel.preprocess._bins import CUBIC_REACH, resample_bins, shifted
from fastel.preprocess._counts import drop_false_zeros, line_integrals
from fastel.preprocess._frames import Beam, bin_pixels
from fastel.preprocess._hardening import Hardening
from fastel.preprocess._interior import Exterior
from fastel.preprocess._phase import phase_reach, retrieve_phase
from fastel.preprocess._pixels import fill, zingers
from fastel.preprocess._spots import PASSES, Spots
from fastel.preprocess._stripes import WideRings, subtract_stripes

_OPAQUE = 12  # the line integral beyond which a ray's weight falls no further
_BLOCK = 2**20  # pixels of frames that a thread mixes at once
_SCRATCH = 32  # bytes for each pixel that a thread works on


@dataclass(frozen=True)
class Roll:
    """An axis that leans within the detector's plane. All is in stored pixels."""

    slope: float  # columns for each row
    row: float  # a point on the axis, which stays where it is
    column: float


@dataclass(frozen=True, eq=False)
class Recipe:
    """What is done to each slice, in this order. Arrays are indexed by the stored view."""

    beam: Beam | None = None  # given for intensities only
    mask: LazyFrames | None = None
    photons: float = np.inf  # in the open beam
    spots: Spots | None = None
    paganin: float | None = None  # the filter's length in pixels
    lifts: Array | None = None  # rows by which each view has moved
    roll: Roll | None = None
    positions: Array | None = None
    binning: int = 1
    air: Air | None = None
    stripes: int | None = 0  # the widest to remove; None for the default
    center: float | None = None  # in bins
    arc: float = np.pi  # that the views cover
    hardening: Hardening | None = None
    exterior: Exterior | None = None
    rings: WideRings | None = None
    shifts: Array | None = None  # bins by which each view has moved
    weighted: bool = False

    def measure(self, frames: Array, views: Array, rows: Array) -> Array:
        """Raw (views, rows, columns) as float32 transmission, or as stored. NaN is missing."""
        if self.beam is None:
            values = frames.astype(np.float32)
        else:
            values = self.beam.transmitted(frames, views, rows)
            if not values.min() > 0:
                for at in range(len(rows)):
                    drop_false_zeros(values[:, at], self.photons)
        if self.mask is not None:
            mask = self.mask.select(views) if len(self.mask) > 1 else self.mask
            values[np.broadcast_to(read_rows(mask, rows) == 0, values.shape)] = np.nan
        return values

    @property
    def on_frames(self) -> bool:
        """Whether `correct_frames` has anything to do."""
        return bool(self.paganin) or self.roll is not None or self.lifts is not None

    @property
    def neighbours(self) -> int:
        """The views on each side that a frame is compared with before its rows are mixed."""
        return PASSES + 1 if self.spots is not None and self.spots.shown else 0

    def halo(self, columns: int) -> int:
        """The rows on each side that a row's values depend on."""
        lift = 0.0 if self.lifts is None else float(np.abs(self.lifts).max())
        if self.roll is not None:
            lift += abs(self.roll.slope) * max(self.roll.column, columns - self.roll.column)
        # One row shows a zinger's neighbours.
        return int(lift) + CUBIC_REACH + 1 + (phase_reach(self.paganin) if self.paganin else 0)

    def correct_frames(self, values: Array, views: Array, rows: Array, wanted: Array) -> Array:
        """The `wanted` of some neighbouring rows of measured frames, retrieved and upright."""
        for frame in values:
            self._fill(frame)
            if self.spots is not None and not self.spots.shown:
                # A rare zinger is not worth reading the neighbouring views for.
                at, around = zingers(-np.sqrt(np.abs(frame)), self.spots.depth)
                frame[at] = np.median(frame[around], axis=0)
        if self.paganin:
            values = retrieve_phase(values, self.paganin)
        lifts = np.zeros((1, 1)) if self.lifts is None else self.lifts[views, None]
        if self.roll is not None:
            # A rotation as two passes. In this order, rows beyond the frame still share the axis.
            slope, stretch = self.roll.slope, np.hypot(1, self.roll.slope)
            across = np.arange(values.shape[2]) - self.roll.column
            places = self.roll.column + across * stretch
            values = shifted(values, slope * (rows - self.roll.row), places)
            lifts = lifts - slope / stretch * across
        if np.abs(lifts).max() == 0:
            return values[:, wanted - rows[0]]
        return shifted(values, lifts, wanted - rows[0], axis=1)

    def finish(self, values: Array, views: Array) -> tuple[Array, Array | None]:
        """One slice's sinogram and weights, from its measured rows in order of angle."""
        if self.spots is not None:
            self.clear_spots(values)
        if self.positions is not None:
            even = resample_bins(values, self.positions, mask=np.isfinite(values))
            values = even.counts / np.where(even.factors > 0, even.factors, np.nan)
        down = values.shape[1]
        # Photons are summed before the log, as a larger pixel would.
        for axis, factor in (1, down), (2, self.binning):
            if factor > 1:
                values = bin_pixels(values, factor, axis=axis)
        sinogram = np.ascontiguousarray(values[:, 0], np.float32)
        self._fill(sinogram)
        passed = None
        if self.beam is not None:
            sinogram, passed = line_integrals(sinogram, self.photons * down * self.binning)
        weights = self._weights(sinogram, passed) if self.weighted else None
        if self.air is not None:
            replace(self.air, usual=self.air.usual[views]).remove(sinogram)
        if self.stripes != 0:
            subtract_stripes(sinogram, self.stripes, self.center, self.arc)
        if self.hardening is not None:
            sinogram = self.hardening(sinogram)
        if self.exterior is not None:
            self.exterior.remove(sinogram, views)
        if self.rings is not None:
            self.rings.remove(sinogram)
        if self.shifts is None:
            return sinogram, weights
        if weights is not None:
            weights = np.clip(shifted(weights, self.shifts[views]), weights.min(), 1)
        return shifted(sinogram, self.shifts[views]), weights

    def clear_spots(self, values: Array) -> None:
        """Those of measured (views, rows, columns), in place. What is missing stays so."""
        assert self.spots is not None
        if holed := (missing := ~np.isfinite(values)).any():
            for at in range(values.shape[1]):
                self._fill(values[:, at])
        self.spots.clear(values)
        if holed:
            values[missing] = np.nan

    def _fill(self, plane: Array) -> None:
        fill(plane, empty=0.0 if self.beam is None else 1.0)

    def _weights(self, integrals: Array, passed: Array | None) -> Array:
        """By the photons that arrived, so that a dim view counts less though its air is zeroed."""
        level = 0.0 if self.air is None else float(np.median(self.air.usual))
        passed = np.exp(-np.maximum(integrals, level)) if passed is None else passed
        return np.clip(passed * np.float32(np.exp(level)), np.float32(np.exp(-_OPAQUE)), 1)

    def steps(self) -> list[str]:
        """Name what is done, in order."""
        done = {
            "normalisation": self.beam is not None,
            "phase retrieval": self.paganin is not None,
            "even bins": self.positions is not None,
            "binning": self.binning > 1,
            "bad pixels": True,
            "zingers": self.spots is not None,
            "-log": self.beam is not None,
            "air level": self.air is not None,
            f"stripes up to {self.stripes} wide" if self.stripes else "stripes": self.stripes != 0,
            "beam hardening": self.hardening is not None,
            "exterior": self.exterior is not None,
            "wide rings": self.rings is not None,
            "axis tilt": self.roll is not None,
            "alignment": self.shifts is not None,
            "weights by transmission": self.weighted,
        }
        return [name for name, applies in done.items() if applies]


@dataclass(frozen=True, eq=False)
class Mixed:
    """Rows of measured frames, after the corrections that mix each with its neighbours."""

    raw: Crop
    recipe: Recipe
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.raw.shape

    @property
    def block(self) -> int:
        return self.raw.block

    @property
    def halo(self) -> int:
        return self.recipe.halo(self.shape[2])

    def read(self, start: int, stop: int) -> Array:
        return self[start:stop, :]

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        views, rows = self.raw.views[key[0]], self.raw.rows[key[1]]
        groups = runs(rows, 2 * self.halo + 1)
        every = np.arange(self.raw.source.shape[1])
        bands = [every[max(one[0] - self.halo, 0) : one[-1] + self.halo + 1] for one in groups]
        needed = np.concatenate(bands)
        step = self.block * max(1, _BLOCK // (self.block * len(needed) * self.shape[2]))
        extra = self.recipe.neighbours

        def mix(start: int) -> Array:
            some = views[start : start + step]
            first = int(np.searchsorted(self.raw.views, some[0]))
            wider = self.raw.views[max(first - extra, 0) : first + len(some) + extra]
            frames = replace(self.raw, views=wider, rows=needed)[:, :]
            values = self.recipe.measure(frames, wider, needed)
            if extra:
                self.recipe.clear_spots(values)
                values = values[np.searchsorted(wider, some)]
            parts = np.split(values, np.cumsum([len(band) for band in bands])[:-1], axis=1)
            return np.hstack(
                [
                    self.recipe.correct_frames(part, some, band, group)
                    for part, group, band in zip(parts, groups, bands, strict=True)
                ]
            )

        return np.concatenate(each(mix, range(0, len(views), step)))


@dataclass(frozen=True, eq=False)
class Sinograms:
    """The source of a volume. Every decision is made before, so slices do not affect each other."""

    raw: Crop
    views: Array  # those of `raw`, in order of angle
    down: int  # rows that are binned into a slice
    n_bins: int
    recipe: Recipe
    files: tuple[Path, ...]
    decoded: Stack | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.raw.rows) // self.down, len(self.views), self.n_bins

    @property
    def _mixed(self) -> Mixed | None:
        return Mixed(self.raw, self.recipe) if self.recipe.on_frames else None

    def read(self, start: int, stop: int) -> tuple[Array, Array | None]:
        """Return slices ``start:stop``, and their weights if the noise is that of transmission."""
        wanted, mixed = slice(start * self.down, stop * self.down), self._mixed
        frames, rows = (self.decoded or mixed or self.raw)[:, wanted], self.raw.rows[wanted]
        out = np.empty((len(rows) // self.down, *self.shape[1:]), np.float32)
        weights = np.empty_like(out) if self.recipe.weighted else None
        in_order = np.array_equal(self.views, self.raw.views)
        order = slice(None) if in_order else np.searchsorted(self.raw.views, self.views)
        recipe = replace(self.recipe, spots=None) if mixed else self.recipe

        def correct(at: int) -> None:
            own = slice(at * self.down, (at + 1) * self.down)
            values = frames[:, own]
            if not mixed:
                values = recipe.measure(values, self.raw.views, rows[own])
            out[at], weight = recipe.finish(values[order], self.views)
            if weights is not None:
                weights[at] = weight

        each(correct, range(len(out)))
        return out, weights

    def steps(self) -> list[str]:
        """Name what `read` does, in order."""
        return self.recipe.steps()

    def read_bytes(self, n_slices: int) -> int:
        """Return the peak memory of one `read`."""
        views, _, columns = self.raw.shape
        mixed, pixels = self._mixed, views * columns * self.down
        result = 4 * views * self.n_bins * (1 + self.recipe.weighted)
        scratch = pixels * min(n_slices, thread_count())
        if mixed is not None:
            band = (n_slices * self.down + 2 * mixed.halo) * columns * mixed.block
            whole = min(max(_BLOCK, band) * thread_count(), band // mixed.block * views)
            beside = 2 * self.recipe.neighbours * band // mixed.block * thread_count()
            scratch = max(scratch, whole + beside)
        stored = 3 * pixels * (mixed or self.raw).dtype.itemsize
        return n_slices * (stored + result) + _SCRATCH * scratch

    def fingerprint(self) -> str:
        """Return a digest of the files, and of all that is done to them."""
        # What sums of floats give differs in its last digits between machines, and follows from
        # the rest anyway.
        recipe = self.recipe
        summed = ("air", "spots", "arc", "exterior", "rings", "lifts", "shifts")
        exact = {name: value for name, value in vars(recipe).items() if name not in summed}
        exact["mask"] = recipe.mask and recipe.mask.identity()
        parts = [self.raw.source.identity(), self.raw.rows, self.views, self.down]
        text = json.dumps(describe([describe_files(self.files), *parts, exact, recipe.steps()]))
        return hashlib.sha256(text.encode()).hexdigest()

    def frames(self) -> Mixed | Crop | None:
        """Return the frames if reading a few rows would decode or mix many more."""
        mixed = self._mixed
        dear = by_frames(self.raw.source) or (mixed is not None and mixed.halo > FEW_ROWS)
        return (mixed or self.raw) if dear and self.decoded is None else None

    def with_frames(self, frames: Stack) -> Sinograms:
        """Return the same source, reading from a decoded copy."""
        return replace(self, decoded=frames)
