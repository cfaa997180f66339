"""What the headers of scanners have in common: numbered frames, and the distances of a cone."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from fastel._io.errors import ScanError
from fastel._io.found import Found
from fastel._io.numbering import Numbering, pattern
from fastel._io.series import Series, entries, is_image, open_series
from fastel._io.stored import FRAME_BY_FRAME
from fastel._io.text import Header


def numbered_files(header: Path, folder: Path, *prefixes: str, digits: str = "+") -> list[Path]:
    """The images named by a prefix and a number. If they were renamed, the folder's only series."""
    images = list(filter(is_image, entries(folder)[0]))
    for prefix in filter(None, prefixes):
        name = re.compile(rf"{re.escape(prefix)}[-_ ]?\d{digits}", re.I)
        if files := [image for image in images if name.fullmatch(image.stem)]:
            break
    else:
        sizes = Counter(map(pattern, images))
        series = [key for key, size in sizes.items() if size > 1]
        if len(series) != 1:
            raise ScanError(f"{folder} does not hold the frames that {header.name} names")
        files = [image for image in images if pattern(image) == series[0]]
    # Previews in another format may have the same names.
    suffix = Counter(file.suffix.lower() for file in files).most_common(1)[0][0]
    tiffs = [file for file in files if file.suffix.lower() in (".tif", ".tiff")]
    numbering = Numbering.of(tiffs or [file for file in files if file.suffix.lower() == suffix])
    if gap := numbering.gap():
        raise ScanError(f"the scan of {header} is incomplete: {gap}")
    return numbering.files


def frames_of(header: Path, files: list[Path], *counts: int) -> Series:
    """Open the frames, of which there must be one of these numbers."""
    series = replace(open_series(files), axes=FRAME_BY_FRAME)
    if series.shape[0] not in counts:
        raise ScanError(
            f"{header} describes {counts[0]} frames, but {files[0].parent} holds {series.shape[0]}"
        )
    return series


def binning_since(keys: Header, found: Found, rows: str, columns: str) -> float:
    """By how much the frames were binned after the header was written."""
    stated, actual = (keys.count(rows), keys.count(columns)), found.data.shape[1:]
    factor = stated[1] // actual[1]
    if not factor or tuple(size // factor for size in stated) != actual:
        raise ScanError(
            f"{keys.path} describes frames of {stated[0]} x {stated[1]} pixels, "
            f"but they have {actual[0]} x {actual[1]}"
        )
    if factor > 1:
        found.notes.append(f"the frames are taken as binned by {factor} since the scan")
    return factor


def cone_distances(keys: Header, to_axis: str, to_detector: str) -> tuple[float, float]:
    """Source to axis and axis to detector, from two distances that start at the source."""
    near, whole = keys.positive(to_axis), keys.positive(to_detector)
    if whole < near:
        raise ScanError(f"in {keys.path}, {to_detector!r} is less than {to_axis!r}")
    return near, whole - near
