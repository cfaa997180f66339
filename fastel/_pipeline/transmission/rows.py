"""Some rows of some frames, read without the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._io import LazyFrames
from fastel._runtime.threads import each

FEW_ROWS = 8  # reading this many that are not needed costs less than a decoded copy
_BLOCK_BYTES = 2**21  # of frames that one thread decodes at once


def by_frames(frames: LazyFrames) -> bool:
    """Whether reading a few rows decodes many more."""
    chunk = frames.chunk()
    return chunk is not None and chunk[1] > FEW_ROWS


def runs(rows: Array, gap: int = 1) -> list[Array]:
    """Split ascending rows where they are more than `gap` apart."""
    return np.split(rows, np.flatnonzero(np.diff(rows) > gap) + 1)


def read_rows(frames: LazyFrames, rows: Array) -> Array:
    """Some ascending rows of every frame, each decoded once: (frames, rows, columns)."""
    if not by_frames(frames):
        # Rows that are evenly spaced are one read; others would bring all that lie between.
        if len(set(np.diff(rows))) <= 1:
            return frames[:, rows[0] : rows[-1] + 1 : max(1, int(np.ptp(rows[:2])))]
        return np.concatenate([frames[:, run[0] : run[-1] + 1] for run in runs(rows)], axis=1)
    together = (frames.chunk() or (1, 1))[0]
    size = together * (int(np.ptp(rows)) + 1) * frames.shape[2] * frames.dtype.itemsize
    step = together * max(1, _BLOCK_BYTES // size)
    return np.concatenate(
        each(lambda at: frames[at : at + step, rows], range(0, len(frames), step))
    )


@dataclass(frozen=True, eq=False)
class Crop:
    """Some rows of some frames, both ascending."""

    source: LazyFrames
    views: Array
    rows: Array
    held: tuple[Crop, Array] | None = None  # a part that is in memory already

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.views), len(self.rows), self.source.shape[2]

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return self.source.dtype

    @property
    def block(self) -> int:
        return (self.source.chunk() or (1, 1))[0]

    def read(self, start: int, stop: int) -> Array:
        return self[start:stop, :]

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        views, rows = self.views[key[0]], self.rows[key[1]]
        if self.held is None or not np.isin(rows, self.held[0].rows).all():
            return read_rows(self.source.select(views), rows)
        part, values = self.held
        if len(rows) < len(part.rows):
            values = values[:, np.searchsorted(part.rows, rows)]
        return values[np.searchsorted(part.views, views)] if len(views) < len(values) else values

    def hold(self) -> Crop:
        """The same, read now. Whatever is derived from it reads these rows no more."""
        return replace(self, held=(self, self[:, :]))
