"""Image files joined into one stack of frames."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError
from fastel._io.images import SUFFIXES, open_image
from fastel._io.numbering import natural_order
from fastel._io.stored import Box, Raw, Stored


def entries(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files and the subfolders of a folder, without hidden ones."""
    files: list[Path] = []
    folders: list[Path] = []
    with os.scandir(folder) as listed:
        for entry in listed:
            if entry.name.startswith("."):
                continue
            if entry.is_dir():
                folders.append(folder / entry.name)
            elif entry.is_file() or not os.path.exists(entry):  # a dead link is a missing frame
                files.append(folder / entry.name)
    return files, folders


def is_image(path: Path) -> bool:
    """Whether a file has the name of an image."""
    return path.suffix.lower() in SUFFIXES


def images_in(folder: Path) -> list[Path]:
    """The images of a folder in natural order."""
    return natural_order(list(filter(is_image, entries(folder)[0])))


def matching(pattern: Path) -> list[Path]:
    """The files that a pattern such as ``scan/proj_*.tif`` names, in natural order."""
    if not pattern.parent.is_dir():
        return []
    return natural_order([path for path in entries(pattern.parent)[0] if path.match(pattern.name)])


@dataclass(frozen=True, eq=False)
class Series(Stored):
    """Frames from several files, in the order given. A file holds one frame or a stack."""

    images: tuple[Stored, ...]
    owners: Array  # for each frame: its file, and its page there

    def read(self, box: Box) -> Array:
        parts = []
        for owner, rows in itertools.groupby(self.owners[box[0]].tolist(), lambda row: row[0]):
            image, pages = self.images[owner], [page for _, page in rows]
            within = (slice(pages[0], pages[-1] + 1, box[0].step), *box[1:])
            part = image.read(within[-len(image.shape) :])
            parts.append(part.reshape(len(pages), *part.shape[-2:]))
        return np.concatenate(parts).astype(self.dtype, copy=False)

    def verify(self) -> list[Path]:
        self.images[0].verify()
        return [image.path for image in self.images]

    def identity(self) -> Iterator[bytes]:
        return (os.fsencode(image.name) for image in self.images)


def _open_all(files: list[Path]) -> Iterator[Stored]:
    """Parse only the files that differ from the one before in more than their pixels."""
    model, wrapping = None, b""
    for file in files:
        if model is not None and _around_pixels(file, model) == wrapping:
            yield replace(model, path=file, name=file.name)
            continue
        image = open_image(file)
        model = image if isinstance(image, Raw) else None
        wrapping = _around_pixels(file, model) if model else b""
        yield image


def _around_pixels(path: Path, model: Raw) -> bytes:
    """All other bytes of a file, if its pixels lie where those of the `model` do."""
    with path.open("rb", buffering=0) as file:
        before = file.read(model.offset)
        file.seek(model.offset + model.size * model.dtype.itemsize - 1)
        after = file.readall()  # with the last byte of the pixels, to show that they are whole
    return before + after[1:] if after else b""


def open_series(files: list[Path]) -> Series:
    """Join files into one stack, after checking that each is whole and like the first."""
    images = tuple(_open_all(files))
    first, dtype = images[0], np.result_type(*{image.dtype for image in images})
    for image in images:
        if image.shape[-2:] != first.shape[-2:] or len(image.shape) not in (2, 3):
            raise ScanError(
                f"{image.path} has shape {image.shape}, unlike {first.name} with {first.shape}"
            )
        if image.mirrored != first.mirrored:
            raise ScanError(f"{image.path} is marked with another orientation than {first.name}")
    counts = [math.prod(image.shape[:-2]) for image in images]
    owners = np.array([(at, page) for at, count in enumerate(counts) for page in range(count)])
    shape, folder = (len(owners), *first.shape[-2:]), files[0].parent
    return Series(
        folder,
        folder.name,
        shape,
        dtype,
        images,
        owners,
        chunks=(1, *shape[1:]),
        mirrored=first.mirrored,
        voxel=first.voxel,
    )
