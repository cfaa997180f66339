"""The ESRF data format: one frame or several, each after a header of text."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, reading, require
from fastel._io.images.base import ImageFormat
from fastel._io.stored import Box, Stored

if TYPE_CHECKING:
    from fabio.edfimage import EdfFrame


@contextmanager
def _frames(path: Path) -> Iterator[list[EdfFrame]]:
    """Open the frames. fabio only logs that data are missing, and fills in zeros."""
    require("fabio", "EDF")
    from fabio.edfimage import EdfImage

    def refuse(entry: logging.LogRecord) -> bool:
        if entry.levelno >= logging.ERROR:
            raise ValueError(entry.getMessage())
        return False

    logger = logging.getLogger("fabio.edfimage")
    logger.addFilter(refuse)
    try:
        with reading(path, "EDF"), EdfImage() as image:
            image.read(str(path))
            if image.incomplete_file:
                raise ValueError("it ends before its last image does")
            yield list(image.frames())
    finally:
        logger.removeFilter(refuse)


@dataclass(frozen=True, eq=False)
class Edf(Stored):
    """The frames of an EDF file."""

    def read(self, box: Box) -> Array:
        with _frames(self.path) as frames:
            if len(frames) == 1:
                return np.array(frames[0].data[box])
            return np.stack([frame.data[box[1:]] for frame in frames[box[0]]])


def _open(path: Path) -> Stored:
    with _frames(path) as frames:
        first = frames[0]
        shape, dtype = tuple(first.shape), np.dtype(first.dtype)
        if any((frame.shape, frame.dtype) != (first.shape, first.dtype) for frame in frames):
            raise ScanError(f"the frames of {path} differ in size or type")
    if len(frames) == 1:
        return Edf(path, path.name, shape, dtype)
    return Edf(path, path.name, (len(frames), *shape), dtype, chunks=(1, *shape))


def _matches(start: bytes) -> bool:
    keys = (b"Dim_1", b"HeaderID", b"EDF_")
    return start.lstrip().startswith(b"{") and b";" in start and any(key in start for key in keys)


FORMAT = ImageFormat("EDF", (".edf",), _matches, _open)
