"""TIFF: one frame or a stack, in any compression that imagecodecs decodes."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, reading, require
from fastel._io.images.base import ImageFormat
from fastel._io.lengths import MILLIMETRES, length_unit
from fastel._io.stored import Box, InMemory, Raw, Stored, Voxel

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

# The values of the Orientation tag that mirror the rows, the columns or both.
_MIRRORED = {2: (False, True), 3: (True, True), 4: (True, False)}


@contextmanager
def _opened(path: Path) -> Iterator[TiffFile]:
    """Open a TIFF. tifffile only logs a broken chain of pages, which would lose views."""
    import tifffile

    faults: list[str] = []

    def record(entry: logging.LogRecord) -> bool:
        text = entry.getMessage()
        if any(word in text for word in ("page offset", "corrupted", "first page", "next page")):
            faults.append(text.split("> ", 1)[-1])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(record)
    try:
        with reading(path, "TIFF"), tifffile.TiffFile(path) as file:
            yield file
            if faults:
                raise ValueError(faults[0])
    finally:
        logger.removeFilter(record)


@dataclass(frozen=True, eq=False)
class Pages(Stored):
    """The pages of a TIFF file that must be decoded one by one."""

    pages: tuple[int, ...]

    def read(self, box: Box) -> Array:
        with _opened(self.path) as file:
            if len(self.shape) == 2:
                return file.pages[self.pages[0]].asarray()[box].copy()
            return np.stack([file.pages[i].asarray()[box[1:]].copy() for i in self.pages[box[0]]])


def _open(path: Path) -> Stored:
    with _opened(path) as file:
        every = list(file.pages)
        pages = [page for page in every if not (page.is_reduced or page.is_mask)] or every
        _check(path, file, pages)
        image = _layout(path, file, pages)
        orientation = int(pages[0].tags.valueof("Orientation", 1))
        notes = image.notes
        if len(pages) < len(every):
            notes += (f"left out the thumbnails of {path.name}",)
        if orientation > max(_MIRRORED):
            notes += (f"{path.name} is marked as turned by 90 degrees, and is read as stored",)
        mirrored = _MIRRORED.get(orientation, (False, False))
        return replace(image, notes=notes, mirrored=mirrored, voxel=_voxel(file))


def _check(path: Path, file: TiffFile, pages: list[TiffPage]) -> None:
    from tifffile import TIFF

    first = pages[0]
    # A stack of three or four frames is often saved as the planes of one colour page.
    if first.samplesperpixel > 1 and not (file.is_shaped and first.dtype.itemsize > 1):
        raise ScanError(f"{path} is a colour picture; projections must be grey-scale")
    for page in pages:
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > (
            file.filehandle.size
        ):
            raise ValueError("it ends before its last image does")
        if (page.shape, page.dtype) != (first.shape, first.dtype):
            raise ScanError(f"the pages of {path} differ in size or type")
        if page.compression not in TIFF.DECOMPRESSORS or page.predictor not in TIFF.UNPREDICTORS:
            require("imagecodecs", f"{path}, which is compressed,")
            kind = getattr(page.compression, "name", page.compression)
            raise ScanError(f"{path} has the compression {kind}, which imagecodecs does not decode")


def _layout(path: Path, file: TiffFile, pages: list[TiffPage]) -> Stored:
    """The frames: as the file's description gives them, or else a frame for each page."""
    first, index = pages[0], tuple(page.index for page in pages)
    shape = (len(pages), *first.shape) if len(pages) > 1 else first.shape
    offset, notes = first.dataoffsets[0] if first.is_final and len(pages) == 1 else None, []
    if file.is_ome and len(set(re.findall(r'FileName="([^"]*)"', file.ome_metadata))) > 1:
        notes.append(f"{path.name} is one part of a stack: give the folder to read all parts")
    elif len(pages) == len(file.pages) and len(file.series) == 1:
        # This also covers ImageJ's stacks beyond 4 GB, which describe only their first page.
        shape, offset = file.series[0].shape, file.series[0].dataoffset
    if len(shape) > 3:
        shape = tuple(size for size in shape[:-2] if size > 1) + shape[-2:]
    if len(shape) > 3:
        raise ScanError(f"{path} has shape {shape}; a scan has two or three axes")
    if offset is not None:
        if offset + math.prod(shape) * first.dtype.itemsize > file.filehandle.size:
            raise ValueError("it ends before its last image does")
        dtype = first.dtype.newbyteorder(file.byteorder)
        return Raw(path, path.name, shape, dtype, offset, notes=tuple(notes))
    if first.shape != shape[-2:]:  # planes of colour, or tiles with a depth
        values = np.stack([page.asarray() for page in pages])
        return InMemory.of(path, path.name, values.reshape(shape))
    if math.prod(shape[:-2]) != len(pages):
        raise ValueError(f"it describes {math.prod(shape[:-2])} images, but holds {len(pages)}")
    chunks = (1, *shape[1:]) if len(shape) == 3 else None
    return Pages(path, path.name, shape, first.dtype, index, chunks=chunks, notes=tuple(notes))


def _voxel(file: TiffFile) -> Voxel | None:
    """ImageJ's calibration. The resolution tags alone often hold a printer's 72 dots an inch."""
    described = file.imagej_metadata or {}
    unit = length_unit(str(described.get("unit", "")).replace("\\u00B5", "u"))
    across, down = file.pages[0].resolution
    spacing = described.get("spacing", 1)
    if unit is None or not (across and down and isinstance(spacing, int | float)):
        return None
    return MILLIMETRES[unit] * abs(spacing), MILLIMETRES[unit] / down, MILLIMETRES[unit] / across


FORMAT = ImageFormat(
    "TIFF",
    (".tif", ".tiff"),
    lambda start: start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    _open,
)
