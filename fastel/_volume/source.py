"""What the engine asks of its input."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np


class Frames(Protocol):
    """Raw projections that are dear to read by rows: compressed, or one file for each."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """(frames, rows, columns), cropped to what the job needs."""

    @property
    def dtype(self) -> np.dtype:
        """The type of what `read` returns."""

    @property
    def block(self) -> int:
        """How many successive frames are stored together and so decoded at once; usually 1."""

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return frames ``start:stop``. The engine asks for each once, in order."""


class Source(Protocol):
    """A picklable stack of sinograms, ready to reconstruct.

    It holds absolute paths rather than open files, since a copy goes to each worker. A slice's
    values must not depend on which others are read with it.
    """

    @property
    def shape(self) -> tuple[int, int, int]:
        """(slices, views, detectors)."""

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the sinograms of slices ``start:stop``, and weights of that shape or None."""

    def read_bytes(self, n_slices: int) -> int:
        """Return the peak memory of one `read` of so many slices, its result included."""

    def fingerprint(self) -> str:
        """Return text that changes whenever the input files or their preprocessing do.

        `describe_files` gives the files' part.
        """

    def frames(self) -> Frames | None:
        """Return the raw frames if each `read` would decode them all again, else None."""

    def with_frames(self, frames: Any) -> Source:
        """Return the same source, reading its raw projections from a decoded copy.

        The copy is picklable, has the `shape` and `dtype` of ``self.frames()``, and gives
        (frames, rows, columns) arrays for ``frames[:, start:stop]``.
        """
