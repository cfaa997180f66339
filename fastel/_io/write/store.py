"""What all stored formats have in common: a header, and slices that any process may fill in."""

from __future__ import annotations

import json
import math
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._io.scan import MILLIMETRES, length_unit

FORMAT = "fastel-volume"
FORMAT_VERSION = 2  # the newest. A volume carries the oldest version that has its layout.

Header = dict[str, Any]  # JSON, which `Volume.header` gives to users as it is

_ROOM = 16_000  # spare bytes in a header, for the report that is added at the end


def voxel(header: Header, unit: str) -> tuple[list[float], bool]:
    """The sides of a voxel as (z, y, x), and whether they are in `unit` or in an unknown one."""
    own = length_unit(header["unit"] or "")
    scale = MILLIMETRES[own] / MILLIMETRES[unit] if own else 1.0
    width = header["pixel_size"]
    sides = header["slice_spacing"], header.get("row_spacing") or width, width
    return [side * scale for side in sides], own is not None


def versioned(header: Header, version: int) -> Header:
    """The header of a volume that releases with this format version can open."""
    return header | {"format_version": version}


def write_json(path: Path, header: Header) -> None:
    """Write a header to a file of its own."""
    path.write_text(json.dumps(header, indent=1) + "\n", encoding="ascii")


class VolumeStore(ABC):
    """A volume on disk, described by a header. Slices are always (n, rows, columns)."""

    is_folder = False

    def __init__(self, path: Path) -> None:
        self.path = path

    def check(self, header: Header) -> None:  # noqa: B027
        """Refuse a volume that the format cannot hold."""

    @abstractmethod
    def create(self, header: Header) -> None:
        """Lay the volume out, with no slices in it."""

    @abstractmethod
    def header(self) -> Header:
        """Return what `create` was given, with the version of the layout."""

    @abstractmethod
    def amend(self, header: Header) -> None:
        """Replace the header by one of the same shape and voxel, and keep the pixels."""

    @abstractmethod
    def write(self, start: int, slices: Array) -> None:
        """Store slices. Other processes may be storing others."""

    @abstractmethod
    def read(self, start: int, stop: int) -> Array:
        """Return slices, or the 2D image if that is all there is."""

    def finish(self) -> None:  # noqa: B027
        """Do what must wait until all slices are there."""

    def companions(self) -> list[Path]:
        """Return the files that go beside `path`."""
        return []

    def owns(self, entry: Path) -> bool:
        """Whether an entry of the folder is a part of the volume."""
        return False


class SingleFile(VolumeStore):
    """Pixels lie in one block, so filling it never touches the file's structure.

    A kill then cannot corrupt the file, and writers need no lock.
    """

    @abstractmethod
    def offset(self) -> int:
        """Where the pixels start."""

    def write(self, start: int, slices: Array) -> None:
        position = self.offset() + start * slices[0].nbytes
        with open(self.path, "r+b") as file:
            file.seek(position)
            file.write(np.ascontiguousarray(slices).data)

    def read(self, start: int, stop: int) -> Array:
        header = self.header()
        *depth, rows, columns = header["shape"]
        dtype = np.dtype(header["dtype"])
        shape = (*(len(range(size)[start:stop]) for size in depth), rows, columns)
        position = self.offset() + start * rows * columns * dtype.itemsize
        return np.fromfile(self.path, dtype, math.prod(shape), offset=position).reshape(shape)


class HeaderFirst(SingleFile):
    """The header is JSON in a field before the pixels, padded so that it can grow."""

    @abstractmethod
    def lay_out(self, header: Header, text: bytes) -> None:
        """Write all that comes before the pixels."""

    @abstractmethod
    def field(self) -> tuple[int, int]:
        """The offset and the size of the field."""

    def encode(self, header: Header) -> bytes:
        """The text of the field."""
        return json.dumps(header).encode()

    def decode(self, text: bytes) -> Header:
        """The header in a field."""
        return json.loads(text)

    def create(self, header: Header) -> None:
        self.check(header)
        self.lay_out(header, self.encode(header) + b" " * _ROOM)
        size = math.prod(header["shape"]) * np.dtype(header["dtype"]).itemsize
        end = self.offset() + size
        with open(self.path, "r+b") as file:
            file.truncate(max(end, self.path.stat().st_size))

    def header(self) -> Header:
        offset, size = self.field()
        with open(self.path, "rb") as file:
            file.seek(offset)
            return self.decode(file.read(size).rstrip(b"\0"))

    def amend(self, header: Header) -> None:
        (offset, size), text = self.field(), self.encode(header)
        if len(text) <= size:
            with open(self.path, "r+b") as file:
                file.seek(offset)
                file.write(text.ljust(size))
            return
        larger = type(self)(self.path.with_name("larger"))
        larger.create(header)
        for index in range(math.prod(header["shape"][:-2])):
            larger.write(index, self.read(index, index + 1).reshape(1, -1))
        larger.path.replace(self.path)
