"""The image files that a series may be made of. A new format is a line in `IMAGE_FORMATS`."""

from __future__ import annotations

import logging
import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, reading, require
from fastel._io.frames import Box, InMemory, Raw, StoredArray, Voxel
from fastel._io.scan import MILLIMETRES, length_unit

if TYPE_CHECKING:
    from astropy.io.fits import HDUList
    from fabio.edfimage import EdfFrame
    from tifffile import TiffFile, TiffPage


@dataclass(frozen=True)
class ImageFormat:
    """A file that holds one frame or a stack, and may be one of a series."""

    name: str
    suffixes: tuple[str, ...]  # by which a folder's frames are listed
    matches: Callable[[bytes], bool]  # given the first bytes
    open: Callable[[Path], StoredArray]  # checks that the file is whole, and decodes no pixels


# TIFF: one frame or a stack, in any compression that imagecodecs decodes

# The values of the Orientation tag that mirror the rows, the columns or both.
_MIRRORED = {2: (False, True), 3: (True, True), 4: (True, False)}


@contextmanager
def _tiff_file(path: Path) -> Iterator[TiffFile]:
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
class Pages(StoredArray):
    """The pages of a TIFF file that must be decoded one by one."""

    pages: tuple[int, ...]

    def read(self, box: Box) -> Array:
        with _tiff_file(self.path) as file:
            if len(self.shape) == 2:
                return file.pages[self.pages[0]].asarray()[box].copy()
            return np.stack([file.pages[i].asarray()[box[1:]].copy() for i in self.pages[box[0]]])


def _open_tiff(path: Path) -> StoredArray:
    with _tiff_file(path) as file:
        every = list(file.pages)
        pages = [page for page in every if not (page.is_reduced or page.is_mask)] or every
        _check_tiff(path, file, pages)
        image = _tiff_layout(path, file, pages)
        orientation = int(pages[0].tags.valueof("Orientation", 1))
        notes = image.notes
        if len(pages) < len(every):
            notes += (f"left out the thumbnails of {path.name}",)
        if orientation > max(_MIRRORED):
            notes += (f"{path.name} is marked as turned by 90 degrees, and is read as stored",)
        mirrored = _MIRRORED.get(orientation, (False, False))
        return replace(image, notes=notes, mirrored=mirrored, voxel=_voxel(file))


def _check_tiff(path: Path, file: TiffFile, pages: list[TiffPage]) -> None:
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


def _tiff_layout(path: Path, file: TiffFile, pages: list[TiffPage]) -> StoredArray:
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


_TIFF = ImageFormat(
    "TIFF",
    (".tif", ".tiff"),
    lambda start: start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    _open_tiff,
)


# PNG: one grey frame of up to 16 bits

_DEPTH, _COLOUR_TYPE = 24, 25  # their places in the file
_GREY, _GREY_AND_ALPHA = 0, 4
_TAIL = 4096  # bytes within which the closing chunk lies


@dataclass(frozen=True, eq=False)
class Png(StoredArray):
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


def _open_png(path: Path) -> StoredArray:
    with reading(path, "PNG"), path.open("rb") as file:
        start = file.read(_COLOUR_TYPE)
        file.seek(max(0, path.stat().st_size - _TAIL))
        if b"IEND" not in file.read():
            raise ValueError("it ends before its image does")
        columns, rows = np.frombuffer(start, ">u4", 2, offset=16).tolist()
        return Png(path, path.name, (rows, columns), np.dtype("u2" if start[_DEPTH] > 8 else "u1"))


_PNG = ImageFormat("PNG", (".png",), lambda start: start.startswith(b"\x89PNG"), _open_png)


# FITS, as neutron imaging uses it: the first image of a file, scaled as its header says


@contextmanager
def _fits_file(path: Path) -> Iterator[HDUList]:
    require("astropy", "FITS")
    from astropy.io import fits

    with reading(path, "FITS"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # cameras write headers that are not quite standard
        with fits.open(path, memmap=False) as units:
            yield units


@dataclass(frozen=True, eq=False)
class Units(StoredArray):
    """One cube, or a frame in each of some header-data units."""

    units: tuple[int, ...]

    def read(self, box: Box) -> Array:
        with _fits_file(self.path) as units:
            if len(self.units) > 1:
                return np.stack([units[at].data[box[1:]] for at in self.units[box[0]]])
            image = units[self.units[0]]
            if len(self.shape) == 2:
                return np.array(image.data[box])
            return np.stack([image.section[at][box[1:]] for at in range(self.shape[0])[box[0]]])


def _open_fits(path: Path) -> StoredArray:
    with _fits_file(path) as units:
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


_FITS = ImageFormat(
    "FITS", (".fits", ".fit", ".fts"), lambda start: start.startswith(b"SIMPLE  ="), _open_fits
)


# The ESRF data format: one frame or several, each after a header of text


@contextmanager
def _edf_frames(path: Path) -> Iterator[list[EdfFrame]]:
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
class Edf(StoredArray):
    """The frames of an EDF file."""

    def read(self, box: Box) -> Array:
        with _edf_frames(self.path) as frames:
            if len(frames) == 1:
                return np.array(frames[0].data[box])
            return np.stack([frame.data[box[1:]] for frame in frames[box[0]]])


def _open_edf(path: Path) -> StoredArray:
    with _edf_frames(path) as frames:
        first = frames[0]
        shape, dtype = tuple(first.shape), np.dtype(first.dtype)
        if any((frame.shape, frame.dtype) != (first.shape, first.dtype) for frame in frames):
            raise ScanError(f"the frames of {path} differ in size or type")
    if len(frames) == 1:
        return Edf(path, path.name, shape, dtype)
    return Edf(path, path.name, (len(frames), *shape), dtype, chunks=(1, *shape))


def _is_edf(start: bytes) -> bool:
    keys = (b"Dim_1", b"HeaderID", b"EDF_")
    return start.lstrip().startswith(b"{") and b";" in start and any(key in start for key in keys)


_EDF = ImageFormat("EDF", (".edf",), _is_edf, _open_edf)


IMAGE_FORMATS = (_TIFF, _PNG, _FITS, _EDF)
SUFFIXES = tuple(suffix for kind in IMAGE_FORMATS for suffix in kind.suffixes)
NAMES = ", ".join(kind.name for kind in IMAGE_FORMATS)


def open_image(path: Path) -> StoredArray:
    """Open an image file as a 2D or 3D array, whatever its name."""
    with path.open("rb") as file:
        start = file.read(1024)
    for kind in IMAGE_FORMATS:
        if kind.matches(start):
            return kind.open(path)
    raise ScanError(f"{path} is empty" if not start else f"{path} is not an image ({NAMES})")
