"""A scan as a stack of corrected sinograms that are read on demand."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fastel import preprocess
from fastel._checks import Array
from fastel._io import LazyFrames
from fastel._volume import describe_files
from fastel.preprocess._air import Air
from fastel.preprocess._pixels import fill


@dataclass(frozen=True, eq=False)
class Beam:
    """The averaged flats and dark of a scan."""

    flats: Array  # one frame for each group
    dark: Array
    views: Array  # the projections before each group

    def part(self, views: Array, rows: Array) -> Beam:
        """The same for some views and rows only."""
        return Beam(self.flats[:, rows], self.dark[rows], np.searchsorted(views, self.views))


@dataclass(frozen=True, eq=False)
class Crop:
    """Some rows of each frame."""

    source: LazyFrames
    rows: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.source), len(self.rows), self.source.shape[2]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.source.dtype

    @property
    def block(self) -> int:
        return (self.source.chunk() or (1, 1))[0]

    def read(self, start: int, stop: int) -> Array:
        return self.source[start:stop, self.rows]

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        return self.source[key[0], self.rows[key[1]]]


@dataclass(frozen=True, eq=False)
class Sinograms:
    """The source of a volume. Every decision is made before, so slices do not affect each other."""

    raw: Crop
    files: tuple[Path, ...]
    n_bins: int
    order: Array  # of the views, by angle
    beam: Beam | None = None  # given for intensities only
    mask: Crop | None = None
    binning: tuple[int, int] = (1, 1)  # rows and columns
    positions: Array | None = None
    zingers: bool = False
    air: Air | None = None
    stripes: int | None = 0  # the widest to remove; None for the default
    center: float | None = None
    weighted: bool = False
    decoded: Any = None

    @property
    def shape(self) -> tuple[int, int, int]:
        views, rows, _ = self.raw.shape
        return rows // self.binning[0], views, self.n_bins

    def read(self, start: int, stop: int) -> tuple[Array, Array | None]:
        """Return slices ``start:stop``, and their weights if the noise is that of transmission."""
        down = self.binning[0]
        raw = (self.raw if self.decoded is None else self.decoded)[:, start * down : stop * down]
        out = np.empty((raw.shape[1] // down, *self.shape[1:]), np.float32)
        for at in range(len(out)):
            rows = slice((start + at) * down, (start + at + 1) * down)
            out[at] = self._clean(self._measure(raw[:, at * down : (at + 1) * down], rows))
        return out, np.exp(-np.clip(out, 0, 12)) if self.weighted else None

    def _measure(self, frames: Array, rows: slice) -> Array:
        """The line integrals of one slice, with NaN where there is none."""
        values: Array = frames.astype(np.float32)
        if self.beam is not None:
            flats, dark = self.beam.flats[:, rows], self.beam.dark[rows]
            values = preprocess.normalize(values, flats, dark, flat_views=self.beam.views)
            values[frames == 0] = np.nan
        if self.mask is not None:
            values[np.broadcast_to(self.mask[:, rows] == 0, values.shape)] = np.nan
        if self.positions is not None:
            even = preprocess.resample_bins(values, self.positions, mask=np.isfinite(values))
            values = even.counts / np.where(even.factors > 0, even.factors, np.nan)
        # Photons are summed before the log, as a larger pixel would.
        for axis, factor in enumerate(self.binning, 1):
            if factor > 1:
                values = preprocess.bin_pixels(values, factor, axis=axis)
        values = values[self.order, 0]
        return values if self.beam is None else preprocess.minus_log(values)

    def _clean(self, sinogram: Array) -> Array:
        fill(sinogram)
        if self.zingers:
            sinogram = preprocess.remove_zingers(sinogram)
        if self.air is not None:
            self.air.remove(sinogram)
        if self.stripes != 0:
            sinogram = preprocess.remove_stripes(sinogram, width=self.stripes, center=self.center)
        return sinogram

    def steps(self) -> list[str]:
        """Name what `read` does, in order."""
        done = {
            "normalisation": self.beam is not None,
            "even bins": self.positions is not None,
            "binning": self.binning[1] > 1,
            "-log": self.beam is not None,
            "bad pixels": True,
            "zingers": self.zingers,
            "air level": self.air is not None,
            f"stripes up to {self.stripes} wide" if self.stripes else "stripes": self.stripes != 0,
            "weights by transmission": self.weighted,
        }
        return [name for name, applies in done.items() if applies]

    def read_bytes(self, n_slices: int) -> int:
        """Return the peak memory of one `read`."""
        views, _, columns = self.raw.shape
        row = views * columns * self.binning[0]
        result = 4 * views * self.shape[2] * (3 if self.weighted else 1)
        return n_slices * (3 * row * self.raw.dtype.itemsize + result) + 32 * row

    def fingerprint(self) -> str:
        """Return a digest of the files, and of all that is done to them."""
        frames, beam = self.raw.source, self.beam
        parts: list[Any] = [
            frames._stored.name,
            frames._order,
            frames._index,
            self.raw.rows,
            self.order,
        ]
        parts += [self.binning, self.zingers, self.air is None, self.stripes, self.weighted]
        parts += [] if beam is None else [beam.flats, beam.dark, beam.views]
        digest = hashlib.sha256(describe_files(self.files).encode())
        for part in parts:
            digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        return digest.hexdigest()

    def frames(self) -> Crop | None:
        """Return the raw frames if reading a few rows would decode many more."""
        chunk = self.raw.source.chunk()
        return self.raw if self.decoded is None and chunk is not None and chunk[1] > 8 else None

    def with_frames(self, frames: Any) -> Sinograms:
        """Return the same source, reading from a decoded copy."""
        return replace(self, decoded=frames)
