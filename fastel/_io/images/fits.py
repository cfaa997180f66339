"""FITS, as neutron imaging uses it: the first image of a file, scaled as its header says."""

from __future__ import annotations

import warnings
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
    from astropy.io.fits import HDUList


@contextmanager
def _opened(path: Path) -> Iterator[HDUList]:
    require("astropy", "FITS")
    from astropy.io import fits

    with reading(path, "FITS"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # cameras write headers that are not quite standard
        with fits.open(path, memmap=False) as units:
            yield units


@dataclass(frozen=True, eq=False)
class Units(Stored):
    """One cube, or a frame in each of some header-data units."""

    units: tuple[int, ...]

    def read(self, box: Box) -> Array:
        with _opened(self.path) as units:
            if len(self.units) > 1:
                return np.stack([units[at].data[box[1:]] for at in self.units[box[0]]])
            image = units[self.units[0]]
            if len(self.shape) == 2:
                return np.array(image.data[box])
            return np.stack([image.section[at][box[1:]] for at in range(self.shape[0])[box[0]]])


def _open(path: Path) -> Stored:
    with _opened(path) as units:
        images = [at for at, unit in enumerate(units) if unit.is_image and len(unit.shape) > 1]
        if not images:
            raise ScanError(f"{path} is a FITS file without an image")
        first = units[images[0]]
        shape = tuple(first.shape)
        # Named extensions beside an image are its variance, its mask and the like.
        frames = [at for at in images if units[at].name in (first.name, "", "PRIMARY")]
        if len(frames) > 1:
            if len(shape) != 2 or any(units[at].shape != shape for at in frames):
                raise ScanError(f"the images in {path} differ in size")
            shape = (len(frames), *shape)
        if len(shape) > 3:
            raise ScanError(f"{path} has shape {shape}; a scan has two or three axes")
        # The last value shows the type after scaling, and that the file is whole.
        last = units[frames[-1]]
        corner = last.section[tuple(slice(size - 1, size) for size in last.shape)]
        dtype = corner.reshape(1).dtype
    chunks = (1, *shape[1:]) if len(shape) == 3 else None
    return Units(path, path.name, shape, dtype, tuple(frames), chunks=chunks)


FORMAT = ImageFormat(
    "FITS", (".fits", ".fit", ".fts"), lambda start: start.startswith(b"SIMPLE  ="), _open
)
