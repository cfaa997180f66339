"""The formats of scans. A new one is a module with a `FORMAT`, and its line in `FORMATS`."""

from __future__ import annotations

from pathlib import Path

from fastel._io.formats import (
    dicom,
    esrf,
    foreign,
    interfile,
    matlab,
    mrc,
    named,
    nifti,
    nikon,
    numpy_files,
    skyscan,
    tomcat,
)
from fastel._io.found import Format, Found
from fastel._io.images import IMAGE_FORMATS
from fastel._io.images.base import ImageFormat

_START = 16384  # bytes that tell a format


def _alone(image: ImageFormat) -> Format:
    """An image file as a scan of its own."""
    return Format(
        image.name,
        lambda path, start: image.matches(start),
        lambda path, choices: Found(image.name, image.open(path)),
    )


FORMATS = (  # the first that matches counts
    matlab.FORMAT,
    named.FORMAT,
    numpy_files.ARRAY,
    numpy_files.ARCHIVE,
    *map(_alone, IMAGE_FORMATS),
    dicom.FORMAT,
    nifti.FORMAT,
    mrc.FORMAT,
    interfile.FORMAT,
    nikon.FORMAT,
    skyscan.FORMAT,
    tomcat.FORMAT,
    esrf.FORMAT,
    foreign.FORMAT,
)


def format_of(path: Path) -> Format | None:
    """The format of a file by its contents; None for any other, such as plain text."""
    with path.open("rb") as file:
        start = file.read(_START)
    return next((kind for kind in FORMATS if kind.matches(path, start)), None)
