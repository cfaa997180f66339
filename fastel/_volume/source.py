"""What the engine asks of its input."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from fastel._checks import Array

Box = slice | tuple[slice, ...]


class Stack(Protocol):
    """An array of three axes that may be on disk, and is read by slicing."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[np.generic]: ...

    def __getitem__(self, key: Box, /) -> Array: ...


class Frames(Protocol):
    """Picklable raw projections that are slow to read by rows: compressed, or a file for each."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(frames, rows, columns), cropped to what the job needs."""

    @property
    def dtype(self) -> np.dtype[np.generic]:
        """The type of what `read` returns."""

    @property
    def block(self) -> int:
        """How many successive frames are stored together and so decoded at once; usually 1."""

    def read(self, start: int, stop: int) -> Array:
        """Return frames ``start:stop``. The engine asks for each once, from several threads."""


class Source(Protocol):
    """A picklable stack of sinograms, ready to reconstruct.

    It holds absolute paths rather than open files, since a copy goes to each worker. A sinogram's
    values must not depend on which others are read with it. Any thread may read.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        """(slices or detector rows, views, detectors)."""

    def read(self, start: int, stop: int) -> tuple[Array, Array | None]:
        """Return the sinograms ``start:stop``, and weights of that shape or None."""

    def read_bytes(self, n_slices: int) -> int:
        """Return the peak memory of one `read` of so many sinograms, its result included."""

    def fingerprint(self) -> str:
        """Return text that changes whenever the input files or their preprocessing do.

        `describe_files` gives the files' part.
        """

    def frames(self) -> Frames | None:
        """Return the raw frames if each `read` would decode them all again, else None."""

    def with_frames(self, frames: Stack) -> Source:
        """Return the same source, reading its raw projections from a decoded copy.

        The copy is picklable, has the `shape` and `dtype` of ``self.frames()``, and gives
        (frames, rows, columns) arrays for ``frames[:, start:stop]``.
        """
