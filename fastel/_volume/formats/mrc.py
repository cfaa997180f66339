"""Volumes as MRC2014, with the header as text in the extended header."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from fastel._volume.formats.base import Header, HeaderFirst, versioned, voxel

if TYPE_CHECKING:
    from mrcfile.mrcmemmap import MrcMemmap

_HEADER_BYTES, _LINE = 1024, 80  # an extended header of text comes in lines


class Mrc(HeaderFirst):
    """Rows are in the order of the array, so viewers with y upwards show the first lowest."""

    def check(self, header: Header) -> None:
        if header["dtype"] != "float32":
            raise ValueError(f"MRC cannot hold {header['dtype']}: use float32, or another format")

    def create(self, header: Header) -> None:
        super().create(versioned(header, 2))

    def lay_out(self, header: Header, text: bytes) -> None:
        import mrcfile

        text += b" " * (-len(text) % _LINE)
        extended = np.frombuffer(text, "V1")
        nanometres, known = voxel(header, "nm")
        shape = tuple(header["shape"])
        with mrcfile.new_mmap(
            self.path, shape, mrc_mode=2, overwrite=True, extended_header=extended, exttyp=b"MRCO"
        ) as file:
            file.voxel_size = tuple(side * (10 if known else 1) for side in nanometres[::-1])
            file.header.label[0] = f"fastel {header['fastel_version']}".ljust(_LINE)

    def _open(self, mode: str = "r") -> MrcMemmap:
        import mrcfile

        return mrcfile.mmap(self.path, mode)

    def field(self) -> tuple[int, int]:
        with self._open() as file:
            return _HEADER_BYTES, int(file.header.nsymbt)

    def offset(self) -> int:
        return sum(self.field())

    def finish(self) -> None:
        """Record the range and the spread of the values, by which viewers set their contrast."""
        images = (self.read(at, at + 1) for at in range(math.prod(self.header()["shape"][:-2])))
        low, high, mean, variance = np.array(
            [(one.min(), one.max(), one.mean(dtype=float), one.var(dtype=float)) for one in images]
        ).T
        with self._open("r+") as file:
            file.header.dmin, file.header.dmax = low.min(), high.max()
            file.header.dmean, file.header.rms = mean.mean(), np.sqrt(variance.mean() + mean.var())
