"""A decoded copy of projection-ordered input, so that no frame is decoded twice."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastel._volume.plan import runs, show_bytes
from fastel._volume.source import Frames, Source
from fastel._volume.workspace import write_whole

# Large enough for long reads, small enough to leave the peak memory to the solver.
_BLOCK_BYTES = 2**26
_MAX_BLOCKS = 256


@dataclass(frozen=True)
class DecodedFrames:
    """One file for each block of frames, in (rows, frames, columns) order.

    A chunk of slices is then one contiguous read from each file.
    """

    folder: Path
    shape: tuple[int, int, int]
    dtype: np.dtype

    def blocks(self) -> list[range]:
        """Return the frames of each complete file."""
        found = [range(*map(int, file.stem.split("-"))) for file in self.folder.glob("*.raw")]
        return [b for b in found if self._file(b).stat().st_size == len(b) * self.frame_bytes]

    @property
    def frame_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def missing(self) -> np.ndarray:
        """Return whether each frame is still to be decoded."""
        missing = np.ones(self.shape[0], bool)
        for block in self.blocks():
            missing[block.start : block.stop] = False
        return missing

    def plan(self, frames: Frames, budget: int, chunk_bytes: int) -> list[range]:
        """Return the blocks to decode, each within the budget and whole in the input's storage."""
        unit = frames.block * self.frame_bytes
        affordable = budget // (3 * unit)  # the decoder's buffers, its result and a margin
        if affordable < 1:
            raise ValueError(
                f"the input is stored in blocks of {frames.block} frames, and decoding one needs "
                f"a memory budget of {show_bytes(3 * unit)}"
            )
        wanted = max(
            min(_BLOCK_BYTES, chunk_bytes // 8) // unit,
            math.ceil(self.shape[0] / frames.block / _MAX_BLOCKS),
        )
        return runs(self.missing(), frames.block * min(wanted, affordable))

    def store(self, block: range, data: np.ndarray) -> None:
        rows = (np.ascontiguousarray(row, self.dtype).data for row in data.swapaxes(0, 1))
        write_whole(self._file(block), rows)

    def _file(self, block: range) -> Path:
        return self.folder / f"{block.start}-{block.stop}.raw"

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        n_frames, n_rows, columns = self.shape
        start, stop, _ = key[1].indices(n_rows)
        if self.missing().any():
            raise OSError(f"decoded frames are missing from {self.folder}")
        out = np.empty((stop - start, n_frames, columns), self.dtype)
        for block in self.blocks():
            row = len(block) * columns
            skip = start * row * self.dtype.itemsize
            data = np.fromfile(self._file(block), self.dtype, len(out) * row, offset=skip)
            out[:, block.start : block.stop] = data.reshape(len(out), len(block), columns)
        return out.swapaxes(0, 1)[key[0], :: key[1].step]


@dataclass(frozen=True)
class Decode:
    """The task that decodes one block."""

    source: Source
    copy: DecodedFrames

    def __call__(self, block: range) -> None:
        frames = self.source.frames()
        assert frames is not None
        self.copy.store(block, frames.read(block.start, block.stop))
