"""The corrections of a transmission scan, with every decision made."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastel import preprocess
from fastel._checks import Array
from fastel._io import LazyFrames
from fastel._pipeline.transmission.beam import Beam
from fastel._pipeline.transmission.interior import Exterior
from fastel._pipeline.transmission.rings import WideRings
from fastel._pipeline.transmission.rows import read_rows
from fastel.preprocess import _phase
from fastel.preprocess._air import Air
from fastel.preprocess._counts import drop_false_zeros, line_integrals
from fastel.preprocess._pixels import fill, zingers
from fastel.preprocess._shift import REACH, shifted
from fastel.preprocess._stripes import subtract_stripes

_OPAQUE = 12  # the line integral beyond which a ray's weight falls no further


@dataclass(frozen=True)
class Roll:
    """An axis that leans within the detector's plane. All is in stored pixels."""

    slope: float  # columns for each row
    row: float  # a point on the axis, which stays where it is
    column: float


@dataclass(frozen=True)
class Hardening:
    """A polynomial without a constant term, which goes on straight beyond `limit`."""

    coefficients: tuple[float, ...]  # from the first power up
    limit: float = np.inf

    def __call__(self, integrals: Array) -> Array:
        curve = np.polynomial.Polynomial([0, *self.coefficients])
        within, out = np.minimum(integrals, self.limit), np.zeros_like(integrals)
        for coefficient in reversed(self.coefficients):
            out += coefficient
            out *= within
        if np.isfinite(self.limit):
            out += float(curve.deriv()(self.limit)) * (integrals - within)
        return out


@dataclass(frozen=True, eq=False)
class Recipe:
    """What is done to each slice, in this order. Arrays are indexed by the stored view."""

    beam: Beam | None = None  # given for intensities only
    mask: LazyFrames | None = None
    photons: float = np.inf  # in the open beam
    zinger_depth: float | None = None  # in the root of the transmission
    paganin: float | None = None  # the filter's length in pixels
    lifts: Array | None = None  # rows by which each view has moved
    roll: Roll | None = None
    positions: Array | None = None
    binning: int = 1
    air: Air | None = None
    stripes: int | None = 0  # the widest to remove; None for the default
    center: float | None = None  # in bins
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

    def halo(self, columns: int) -> int:
        """The rows on each side that a row's values depend on."""
        lift = 0.0 if self.lifts is None else float(np.abs(self.lifts).max())
        if self.roll is not None:
            lift += abs(self.roll.slope) * max(self.roll.column, columns - self.roll.column)
        # One row shows a zinger's neighbours.
        return int(lift) + REACH + 1 + (_phase.reach(self.paganin) if self.paganin else 0)

    def correct_frames(self, values: Array, views: Array, rows: Array, wanted: Array) -> Array:
        """The `wanted` of some neighbouring rows of measured frames, retrieved and upright."""
        for frame in values:
            self._mend_pixels(frame)
        if self.paganin:
            values = _phase.retrieve(values, self.paganin)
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
        if self.positions is not None:
            even = preprocess.resample_bins(values, self.positions, mask=np.isfinite(values))
            values = even.counts / np.where(even.factors > 0, even.factors, np.nan)
        down = values.shape[1]
        # Photons are summed before the log, as a larger pixel would.
        for axis, factor in (1, down), (2, self.binning):
            if factor > 1:
                values = preprocess.bin_pixels(values, factor, axis=axis)
        sinogram = np.ascontiguousarray(values[:, 0], np.float32)
        self._mend_pixels(sinogram, down * self.binning)
        passed = None
        if self.beam is not None:
            sinogram, passed = line_integrals(sinogram, self.photons * down * self.binning)
        weights = self._weights(sinogram, passed) if self.weighted else None
        if self.air is not None:
            replace(self.air, usual=self.air.usual[views]).remove(sinogram)
        if self.stripes != 0:
            subtract_stripes(sinogram, self.stripes, self.center)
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

    def _mend_pixels(self, plane: Array, merged: int = 1) -> None:
        """Fill the missing values of a frame or a sinogram, and replace its zingers."""
        fill(plane, empty=0.0 if self.beam is None else 1.0)
        if self.zinger_depth is not None:
            # The root of a count has the same noise at every level.
            root = np.sqrt(np.abs(plane))
            at, around = zingers(np.negative(root, out=root), self.zinger_depth / merged**0.5)
            plane[at] = np.median(plane[around], axis=0)

    def _weights(self, integrals: Array, passed: Array | None) -> Array:
        """By the photons that arrived, so that a dim view counts less though its air is mended."""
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
            "zingers": self.zinger_depth is not None,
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
