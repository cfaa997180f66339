"""TIFF and PNG images: one sinogram, a stack in one file, or a file for each frame."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._io.arrays import Raw
from fastel._io.errors import ScanError, reading
from fastel._io.stored import Box, InMemory, Stored

SUFFIXES = (".tif", ".tiff", ".png")


@contextmanager
def _tiff(path: Path) -> Iterator[Any]:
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


def _decode(path: Path, page: Any, index: int) -> Array:
    from tifffile import TIFF

    if page.compression in TIFF.DECOMPRESSORS and page.predictor in TIFF.UNPREDICTORS:
        return np.asarray(page.asarray())
    from PIL import Image  # decodes LZW, which tifffile leaves to an optional package

    with Image.open(path) as image:
        image.seek(index)
        return np.asarray(image).astype(page.dtype)


@dataclass(frozen=True, eq=False)
class Pages(Stored):
    """The pages of a TIFF file that must be decoded one by one."""

    def read(self, box: Box) -> Array:
        with _tiff(self.path) as file:
            if len(self.shape) == 2:
                return _decode(self.path, file.pages[0], 0)[box].copy()
            pages = range(self.shape[0])[box[0]]
            return np.stack([_decode(self.path, file.pages[i], i)[box[1:]].copy() for i in pages])


def open_image(path: Path) -> Stored:
    """Open a TIFF or PNG file as a 2D or 3D array."""
    with path.open("rb") as file:
        return _png(path) if file.read(4) == b"\x89PNG" else _open_tiff(path)


def _png(path: Path) -> Stored:
    from PIL import Image

    with reading(path, "PNG"), Image.open(path) as image:
        values = np.asarray(image.convert("RGB") if image.mode == "P" else image)
        if image.mode == "LA":
            values = values[..., 0]
    if values.ndim == 3:
        if path.read_bytes()[24] == 16 or np.ptp(values[..., :3], axis=2).any():
            raise ScanError(f"{path} is a colour picture; projections must be grey-scale")
        values = values[..., 0]
    return InMemory.of(path, path.name, values)


def _open_tiff(path: Path) -> Stored:
    with _tiff(path) as file:
        pages, series = list(file.pages), file.series[0]
        first = pages[0]
        # A stack of three or four frames is often saved as the planes of one colour page.
        if first.samplesperpixel > 1 and not (file.is_shaped and first.dtype.itemsize > 1):
            raise ScanError(f"{path} is a colour picture; projections must be grey-scale")
        ends = (np.add(page.dataoffsets, page.databytecounts).max() for page in pages)
        if max(ends) > file.filehandle.size:
            raise ValueError("it ends before its last image does")
        pages = [page for page in pages if not page.is_reduced] or pages
        if len({(page.shape, page.dtype) for page in pages}) > 1:
            raise ScanError(f"the pages of {path} differ in size or type")
        # ImageJ describes only the first page of a stack beyond 4 GB.
        whole = len(file.series) == 1
        shape = series.shape if whole else (len(pages), *first.shape)
        if len(shape) > 3:
            shape = tuple(size for size in shape[:-2] if size > 1) + shape[-2:]
        if len(shape) > 3:
            raise ScanError(f"{path} has shape {shape}; a scan has two or three axes")
        if whole and series.dataoffset is not None:
            dtype = first.dtype.newbyteorder(file.byteorder)
            return Raw(path, path.name, shape, dtype, series.dataoffset)
        if first.shape != shape[-2:] or len(pages) == 1:
            values = _decode(path, first, 0) if len(pages) == 1 else series.asarray()
            return InMemory.of(path, path.name, values.reshape(shape))
    return Pages(path, path.name, shape, first.dtype, chunks=(1, *shape[1:]))


@dataclass(frozen=True, eq=False)
class Series(Stored):
    """Frames from several files, in the order given. A file holds one frame or a stack."""

    files: tuple[Path, ...]
    owners: Array  # for each frame: its file, and its page there

    def read(self, box: Box) -> Array:
        frames = []
        for owner, page in self.owners[box[0]]:
            image = open_image(self.files[owner])
            within = (slice(page, page + 1), *box[1:])[-len(image.shape) :]
            part = image.read(within)
            frames.append(part.reshape(part.shape[-2:]))
        return np.stack(frames)

    def verify(self) -> list[Path]:
        return list(self.files)


def open_series(files: list[Path]) -> Stored:
    """Join files into one stack, after checking that each is whole and like the first."""
    owners, first, dtype = [], None, np.dtype(bool)
    for owner, path in enumerate(files):
        image = open_image(path)
        first = first or image
        if image.shape[-2:] != first.shape[-2:]:
            raise ScanError(
                f"{path} has shape {image.shape}, unlike {first.path.name} with {first.shape}"
            )
        dtype = np.promote_types(dtype, image.dtype)
        owners += [(owner, page) for page in range(int(np.prod(image.shape[:-2])))]
    assert first is not None
    shape, folder = (len(owners), *first.shape[-2:]), files[0].parent
    return Series(
        folder, folder.name, shape, dtype, tuple(files), np.array(owners), chunks=(1, *shape[1:])
    )
