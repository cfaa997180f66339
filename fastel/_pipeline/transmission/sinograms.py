"""A scan as a stack of corrected sinograms that are read on demand."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._pipeline.transmission.recipe import Recipe
from fastel._pipeline.transmission.rows import FEW_ROWS, Crop, by_frames, runs
from fastel._runtime.threads import each, thread_count
from fastel._volume.source import Stack, describe, describe_files

_BLOCK = 2**20  # pixels of frames that a thread mixes at once
_SCRATCH = 32  # bytes for each pixel that a thread works on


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

        def mix(start: int) -> Array:
            some = views[start : start + step]
            frames = replace(self.raw, views=some, rows=needed)[:, :]
            values = self.recipe.measure(frames, some, needed)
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
        recipe = replace(self.recipe, zinger_depth=None) if mixed else self.recipe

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
            scratch = max(scratch, whole)
        stored = 3 * pixels * (mixed or self.raw).dtype.itemsize
        return n_slices * (stored + result) + _SCRATCH * scratch

    def fingerprint(self) -> str:
        """Return a digest of the files, and of all that is done to them."""
        # What sums of floats give differs in its last digits between machines, and follows from
        # the rest anyway.
        recipe = self.recipe
        summed = ("air", "zinger_depth", "exterior", "rings", "lifts", "shifts")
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
