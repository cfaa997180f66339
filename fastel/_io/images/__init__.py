"""Image files. A new format is a module with a `FORMAT`, and its line in `IMAGE_FORMATS`."""

from __future__ import annotations

from pathlib import Path

from fastel._io.errors import ScanError
from fastel._io.images import edf, fits, png, tiff
from fastel._io.stored import Stored

IMAGE_FORMATS = (
    tiff.FORMAT,
    png.FORMAT,
    fits.FORMAT,
    edf.FORMAT,
)
SUFFIXES = tuple(suffix for kind in IMAGE_FORMATS for suffix in kind.suffixes)
NAMES = ", ".join(kind.name for kind in IMAGE_FORMATS)


def open_image(path: Path) -> Stored:
    """Open an image file as a 2D or 3D array, whatever its name."""
    with path.open("rb") as file:
        start = file.read(1024)
    for kind in IMAGE_FORMATS:
        if kind.matches(start):
            return kind.open(path)
    raise ScanError(f"{path} is empty" if not start else f"{path} is not an image ({NAMES})")
