"""Image files joined into one stack of frames, in the order of the numbers in their names."""

from __future__ import annotations

import itertools
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._io.errors import NeedsOption, ScanError, option
from fastel._io.frames import Box, Raw, StoredArray
from fastel._io.read.images import SUFFIXES, open_image

# What may be a sign, the digits, and what may be decimals: tilt-30, tilt_m30, 12.5, 12p5.
_NUMBER = re.compile(r"([-+]+|(?<![a-z])(?:m|neg|minus|p|pos|plus))?(\d+)(?:[.,p](\d+))?")
_MOSTLY = 0.8  # of a counter's steps are equal; the others are files that are missing
_SAME_ANGLE = 0.05  # of the arc: a name's number may be rounded, and a range only approximate


def pattern(path: Path) -> str:
    """What the names of one series have in common."""
    return _NUMBER.sub("*", path.stem.lower()) + path.suffix.lower().replace(".tiff", ".tif")


def natural_order(paths: list[Path]) -> list[Path]:
    """Sort names of any kind as people do: 9 before 10."""

    def key(path: Path) -> list[int | str]:
        parts = re.split(r"(\d+)", str(path.with_suffix("")).lower())
        return [int(part) if at % 2 else part for at, part in enumerate(parts)]

    return sorted(sorted(paths, key=str), key=key)


@dataclass(frozen=True)
class Numbering:
    """Files of one pattern, in order, with the numbers in their names."""

    files: list[Path]
    numbers: Array  # (files, numbers in a name)
    by: int | None = None  # the number that gives the order, where they disagree
    settled: bool = True

    @classmethod
    def of(cls, files: list[Path], sort_by: int | None = None) -> Numbering:
        """Order by the numbers from left to right, unless a counter among them says otherwise."""
        files = sorted(files, key=str)
        names = [list(_NUMBER.finditer(file.stem.lower())) for file in files]
        columns = [part for column in zip(*names, strict=True) for part in _readings(column)]
        numbers = np.array(columns, float).reshape(len(columns), len(files)).T
        if len(files) == 1:
            return cls(files, numbers)
        plain = cls(files, numbers).ordered(np.lexsort([np.zeros(len(files)), *numbers.T[::-1]]))
        same = np.flatnonzero((np.diff(plain.numbers, axis=0) == 0).all(axis=1))
        if len(same):
            first, second = plain.files[same[0] : same[0] + 2]
            raise ScanError(f"{first} and {second.name} have the same number")
        if sort_by is not None:
            if sort_by - 1 not in plain.distinct():
                raise ScanError(
                    f"{option('sort_by')} must name a number that differs in all files: "
                    f"{plain.choices()}"
                )
            return plain.sorted_by(sort_by - 1)
        if all(plain.ascends(at) for at in plain.distinct()):
            return plain
        counters = [at for at in plain.distinct() if _is_counter(plain.numbers[:, at])]
        if not counters:
            return replace(plain, settled=False)
        chosen = plain.sorted_by(counters[0])
        return replace(chosen, settled=all(map(chosen.ascends, counters)))

    def ordered(self, order: Array) -> Numbering:
        """The same files in another order."""
        return replace(self, files=[self.files[at] for at in order], numbers=self.numbers[order])

    def sorted_by(self, at: int) -> Numbering:
        """The same files in the order of one number."""
        return replace(self.ordered(np.argsort(self.numbers[:, at])), by=at)

    def ascends(self, at: int) -> bool:
        """Whether the files are in the order of this number."""
        return bool((np.diff(self.numbers[:, at]) > 0).all())

    def distinct(self) -> list[int]:
        """The numbers that differ in all names."""
        return [at for at, v in enumerate(self.numbers.T) if len(np.unique(v)) == len(self.files)]

    def choices(self) -> str:
        """The values of the option that sorts, for a message."""
        texts = [f"{at + 1} for the {self.numbers[-1, at]:.10g}" for at in self.distinct()]
        return f"{' or '.join(texts) or 'there is none'} in {self.files[-1].name}"

    def better_order(self, angles: Array | None) -> int | None:
        """The number to sort by instead, from 1, if the names hold the angles in another order.

        Refuses if neither a counter nor the angles settle the order.
        """
        if angles is not None and len(angles) == len(self.files):
            if any(_are_angles(column, angles) for column in self.numbers.T):
                return None
            for at in self.distinct():
                if _are_angles(np.sort(self.numbers[:, at]), angles):
                    return at + 1
        if not self.settled:
            raise NeedsOption(
                f"the numbers in the files' names give different orders: choose with "
                f"{option('sort_by')}, {self.choices()}"
            )
        return None

    def notes(self) -> list[str]:
        """What the user should know of the order."""
        if self.by is not None:
            return [f"files sorted by number {self.by + 1} in their names"]
        if len(self.files) > 1 and not self.distinct():
            return ["the files' numbers start again, and all runs are joined into one scan"]
        return []

    def gap(self) -> str:
        """Describe the first hole in the numbering."""
        for at in self.distinct():
            steps = np.diff(self.numbers[:, at])
            if len(steps) > 2 and 0 < np.median(steps) == steps.min() <= steps.max() / 2:
                last = int(np.argmax(steps >= 2 * steps.min()))
                before, after = self.files[last : last + 2]
                return f"files are missing between {before.name} and {after.name}"
        return ""


def _readings(column: tuple[re.Match[str], ...]) -> list[list[float]]:
    """What one place in the names holds: a signed decimal, or two numbers with a dot between."""
    minus = [(m[1] or "").count("-") + (m[1] in ("m", "neg", "minus")) for m in column]
    # A dash that all names have only parts the words, unless something else does that.
    parted = all(m.string[m.start() - 1] in "_ " and m.start() for m in column)
    least = 0 if parted else min(minus)
    signs = [-1 if count > least else 1 for count in minus]
    wholes, tails = [m[2] for m in column], [m[3] or "" for m in column]
    if all(tails) and len(set(map(len, tails))) > 1 and not any(re.match(r"0.", t) for t in tails):
        # Decimals of varying length never end in a zero, as in scan1.10.
        counts = len(set(wholes)) == 1 or any(re.search(r".0$", tail) for tail in tails)
        if counts:
            return [list(map(float, wholes)), list(map(float, tails))]
    return [[sign * float(f"{w}.{t}") for sign, w, t in zip(signs, wholes, tails, strict=True)]]


def _is_counter(values: Array) -> bool:
    steps = np.diff(np.sort(values))
    return bool((values % 1 == 0).all() and np.mean(steps == steps.min()) >= _MOSTLY)


def _are_angles(numbers: Array, angles: Array) -> bool:
    """Whether the numbers in names are these angles, in degrees."""
    return any(
        np.abs(numbers - degrees).max() < _SAME_ANGLE * np.ptp(degrees)
        for degrees in (angles, np.rad2deg(angles))
    )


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
class Series(StoredArray):
    """Frames from several files, in the order given. A file holds one frame or a stack."""

    images: tuple[StoredArray, ...]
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


def _open_all(files: list[Path]) -> Iterator[StoredArray]:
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
