"""PNG: one grey frame of up to 16 bits."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, reading
from fastel._io.images.base import ImageFormat
from fastel._io.stored import Box, Stored

_DEPTH, _COLOUR_TYPE = 24, 25  # their places in the file
_GREY, _GREY_AND_ALPHA = 0, 4
_TAIL = 4096  # bytes within which the closing chunk lies


@dataclass(frozen=True, eq=False)
class Png(Stored):
    """A picture, which may be grey in all three colours."""

    def read(self, box: Box) -> Array:
        import imagecodecs  # Pillow would keep only 8 bits of a colour picture

        with reading(self.path, "PNG"):
            values = imagecodecs.png_decode(self.path.read_bytes())
        if values.ndim == 3 and values.shape[2] > 2 and np.ptp(values[..., :3], axis=2).any():
            raise ScanError(f"{self.path} is a colour picture; projections must be grey-scale")
        return np.atleast_3d(values)[..., 0][box]

    def verify(self) -> list[Path]:
        with self.path.open("rb") as file:
            if file.read(_COLOUR_TYPE + 1)[-1] not in (_GREY, _GREY_AND_ALPHA):
                self.whole()
        return [self.path]


def _open(path: Path) -> Stored:
    with reading(path, "PNG"), path.open("rb") as file:
        start = file.read(_COLOUR_TYPE)
        file.seek(max(0, path.stat().st_size - _TAIL))
        if b"IEND" not in file.read():
            raise ValueError("it ends before its image does")
        columns, rows = np.frombuffer(start, ">u4", 2, offset=16).tolist()
        return Png(path, path.name, (rows, columns), np.dtype("u2" if start[_DEPTH] > 8 else "u1"))


FORMAT = ImageFormat("PNG", (".png",), lambda start: start.startswith(b"\x89PNG"), _open)
