"""Scratch copies that transpose the input, so that no part of it is worked on twice.

Projections are decoded once, to be read by rows. Rows are corrected once, to be read by views.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastel import _checks
from fastel._checks import Array
from fastel._volume import plan
from fastel._volume.source import Box, Frames, Source
from fastel._volume.workspace import write_whole

# Large enough for long reads, small enough to leave the peak memory to the solver.
_BLOCK_BYTES = 2**26
_MAX_BLOCKS = 256


@dataclass(frozen=True)
class Corrected:
    """A source's sinograms as frames to copy."""

    source: Source
    dtype: np.dtype[np.floating]
    block: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    def read(self, start: int, stop: int) -> Array:
        name = f"the detector rows {start} to {stop - 1}"
        return _checks.real_array(name, self.source.read(start, stop)[0], self.dtype)


@dataclass(frozen=True)
class Copy:
    """One file for each block of frames, in (rows, frames, columns) order.

    Some rows of all frames are then one contiguous read from each file.
    """

    folder: Path
    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]

    def blocks(self) -> list[range]:
        """Return the frames of each complete file."""
        found = [range(*map(int, file.stem.split("-"))) for file in self.folder.glob("[0-9]*.raw")]
        return [b for b in found if self.file(b).stat().st_size == len(b) * self.frame_bytes]

    def file(self, block: range) -> Path:
        return self.folder / f"{block.start}-{block.stop}.raw"

    @property
    def frame_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def missing(self) -> Array:
        """Return whether each frame is still to be copied."""
        missing = np.ones(self.shape[0], bool)
        for block in self.blocks():
            missing[block.start : block.stop] = False
        return missing

    def to_do(self, unit: int, cost: Callable[[int], int], budget: int, peak: int) -> list[range]:
        """Return the blocks to copy: multiples of ``unit`` frames whose ``cost`` fits the budget.

        They stay well below the ``peak`` memory of the rest of the run, unless that makes too many.
        """
        wanted = max(
            min(_BLOCK_BYTES, peak // 8) // (unit * self.frame_bytes),
            math.ceil(self.shape[0] / unit / _MAX_BLOCKS),
        )
        length = plan.longest_fitting(range(unit, unit * wanted + 1, unit), cost, budget)
        if length is None:
            raise ValueError(
                f"the input is stored in blocks of {unit} frames, and decoding one needs "
                f"a memory budget of {plan.show_bytes(plan.budget_for(cost(unit)))}"
            )
        return plan.runs(self.missing(), length)

    def store(self, frames: Frames, block: range) -> None:
        """Copy a block."""
        data = frames.read(block.start, block.stop)
        rows = (np.ascontiguousarray(row, self.dtype).data for row in data.swapaxes(0, 1))
        write_whole(self.file(block), rows)

    def __getitem__(self, key: Box) -> Array:
        return Excerpt(self, range(self.shape[0]))[key]


@dataclass(frozen=True)
class Excerpt:
    """Some frames of a complete copy, which are read only as far as they are sliced."""

    copy: Copy
    frames: range

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.frames), *self.copy.shape[1:]

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return self.copy.dtype

    @functools.cached_property
    def _blocks(self) -> list[range]:
        if self.copy.missing().any():
            raise OSError(f"a part of the scratch copy is missing from {self.copy.folder}")
        first, stop = self.frames.start, self.frames.stop
        return [block for block in self.copy.blocks() if block.start < stop and first < block.stop]

    def __getitem__(self, key: Box) -> Array:
        frames, rows = key if isinstance(key, tuple) else (key, slice(None))
        (n_frames, n_rows, columns), first = self.shape, self.frames.start
        start, stop, step = rows.indices(n_rows)
        out = np.empty((stop - start, n_frames, columns), self.dtype)
        for block in self._blocks:
            row = len(block) * columns
            skip = start * row * self.dtype.itemsize
            data = np.fromfile(self.copy.file(block), self.dtype, len(out) * row, offset=skip)
            low, high = max(block.start, first), min(block.stop, self.frames.stop)
            data = data.reshape(len(out), -1, columns)[:, low - block.start : high - block.start]
            out[:, low - first : high - first] = data
        return out.swapaxes(0, 1)[frames, ::step]
