"""Volumes as one TIFF stack or a folder of slices, calibrated for ImageJ."""

from __future__ import annotations

import io
import json
import math
import re
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from fastel._checks import Array
from fastel._volume.formats.base import Header, HeaderFirst, Store, versioned, voxel, write_json

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffTag

LARGE = 2**32 - 2**27  # bytes of pixels; beyond them the offsets of pages would not fit
_DESCRIPTION, _PRIVATE = 270, 65000  # the codes of tags


def _is_large(header: Header) -> bool:
    """Whether it needs ImageJ's layout. ImageJ opens no float64, so that is left to BigTIFF."""
    return header["dtype"] == "float32" and 4 * math.prod(header["shape"]) > LARGE


def _described(header: Header, shape: list[int]) -> bytes:
    """The header within the description that tifffile reads shapes from."""
    return json.dumps({"shape": shape, "axes": "ZYX"[-len(shape) :], "fastel": header}).encode()


def _for_imagej(header: Header, count: int) -> bytes:
    """ImageJ's own description. Its unit is that of the resolution tags."""
    (spacing, _, _), known = voxel(header, "cm")
    # ImageJ reads this as Java properties, where any other character may have a meaning.
    units = ("cm" if known else header["unit"] or "pixel").encode("utf-16-be", "replace")
    unit = "".join(
        chr(code) if re.match("[A-Za-z]", chr(code)) else f"\\u{code:04x}"
        for code in np.frombuffer(units, ">u2").tolist()
    )
    stack = f"images={count}\nslices={count}\n" * (count > 1)
    return f"ImageJ=1.11a\n{stack}unit={unit}\nspacing={spacing!r}\nloop=false\n".encode()


def _write(
    target: Path | IO[bytes], header: Header, text: bytes, count: int, image: Array | None = None
) -> None:
    """Write an image, or lay out a stack of `count` of them.

    ImageJ reads the last description and other programs the first, so there is one for each. It
    reads no BigTIFF: its own large stacks describe one page, and the other slices follow that.
    """
    import tifffile

    (_, height, width), known = voxel(header, "cm")
    density = (1 / width, 1 / height)
    fits = all(2**-31 < value < 2**31 for value in density)  # the tags are ratios of 32 bits
    large, imagej = image is None and _is_large(header), _for_imagej(header, count)
    shape = tuple(header["shape"][-2 if large or image is not None else 0 :])
    tifffile.imwrite(
        target,
        image,
        shape=shape,
        dtype=header["dtype"],
        bigtiff=image is None and header["dtype"] == "float64" and 8 * math.prod(shape) > LARGE,
        photometric="minisblack",  # or three slices would be taken for colours
        software=f"fastel {header['fastel_version']}",
        metadata=None if large else {"room": " " * len(imagej)},  # for a second description
        description=imagej if large else text,
        extratags=[(_PRIVATE, "s", 0, text, True)] * large,
        resolution=density if fits else None,
        resolutionunit="CENTIMETER" if known and fits else "NONE",
    )
    if not large:
        with tifffile.TiffFile(target, mode="r+b", offset=0) as file:
            file.pages[0].tags.getall(_DESCRIPTION)[-1].overwrite(imagej)


def _open(path: Path) -> TiffFile:
    import tifffile

    return tifffile.TiffFile(path)  # imread would expand * and ?


class Tiff(HeaderFirst):
    """A page for each slice."""

    def create(self, header: Header) -> None:
        super().create(versioned(header, 2 if _is_large(header) else 1))

    def lay_out(self, header: Header, text: bytes) -> None:
        _write(self.path, header, text, math.prod(header["shape"][:-2]))

    def encode(self, header: Header) -> bytes:
        return _described(header, header["shape"])

    def decode(self, text: bytes) -> Header:
        return json.loads(text)["fastel"]

    def field(self) -> tuple[int, int]:
        with _open(self.path) as file:
            tags = file.pages[0].tags
            tag: TiffTag = tags.get(_PRIVATE) or tags[_DESCRIPTION]
            return tag.valueoffset, tag.count - 1

    def offset(self) -> int:
        with _open(self.path) as file:
            return file.pages[0].dataoffsets[0]


class TiffFolder(Store):
    """A file for each slice, and one for the header."""

    is_folder = True

    def create(self, header: Header) -> None:
        self.path.mkdir()
        self.amend(versioned(header, 1))

    def header(self) -> Header:
        return json.loads((self.path / "fastel.json").read_bytes())

    def amend(self, header: Header) -> None:
        write_json(self.path / "fastel.json", header)

    def owns(self, entry: Path) -> bool:
        return entry.name == "fastel.json" or entry.match("slice_*[0-9].tif")

    def _file(self, index: int) -> Path:
        return self.path / f"slice_{index:05d}.tif"

    def write(self, start: int, slices: Array) -> None:
        header = self.header()
        text = _described(header, header["shape"][-2:])
        for index, image in enumerate(slices, start):
            encoded = io.BytesIO()  # NumPy's own writing does not say that the disk is full
            _write(encoded, header, text, 1, image)
            self._file(index).write_bytes(encoded.getbuffer())

    def read(self, start: int, stop: int) -> Array:
        images = []
        for index in range(start, stop):
            with _open(self._file(index)) as file:
                images.append(file.asarray())
        return np.stack(images)
