"""Beamlines that write a header of text beside numbered frames."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from fastel._io.errors import ScanError
from fastel._io.frames import FRAME_BY_FRAME, InMemory, LazyFrames
from fastel._io.read.found import DARK, FLAT, PROJECTION, UNUSED, Choices, Format, Found, Listed
from fastel._io.read.images import open_image
from fastel._io.read.roles import contradiction
from fastel._io.read.series import (
    Numbering,
    Series,
    entries,
    images_in,
    is_image,
    open_series,
    pattern,
)
from fastel._io.read.text import Keys, mentions, read_text

ROUNDING = 0.00051  # of a step that a log gives to three decimals, in degrees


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


# PSI's TOMCAT: darks, flats, projections and flats in one series, counted by a log

_COUNTS = ("Number of darks", "Number of flats", "Number of projections")


def _read_tomcat(path: Path, choices: Choices) -> Found:
    keys = Keys(path, read_text(path).splitlines(), ":")
    darks, flats = (keys.count(key, least=0) for key in _COUNTS[:2])
    views = keys.count(_COUNTS[2])
    if keys.count("Number of inter-flats", 0, least=0) and keys.number("Flat frequency", 1.0):
        raise ScanError(
            f"{path} does not tell where its flats between the projections are: sort the frames "
            f"into folders of projections, flats and darks, without the log"
        )
    files = numbered_files(path, path.parent, keys.text("File Prefix", ""), path.stem)
    least = darks + flats + views  # a scan may end without its second flats
    found = Found("TOMCAT", frames_of(path, files, least + flats, least), files=[path])
    counts = [darks, flats, views, found.data.shape[0] - least]
    found.keys = np.repeat([DARK, FLAT, PROJECTION, FLAT], counts)
    stack = LazyFrames(found.data, (0, 1, 2))
    for role, key in (("darks", DARK), ("flats", FLAT)):
        own, seen = (stack.select(found.keys == wanted) for wanted in (key, PROJECTION))
        if len(own) and (reason := contradiction(role, own, seen)):
            raise ScanError(f"the frames that {path} counts as {role} cannot be those: {reason}")
    found.angles = _tomcat_angles(keys, views)
    if pixel := keys.optional("Actual pixel size [um]"):
        found.pixel_size, found.unit = pixel, "um"
    return found


def _tomcat_angles(keys: Keys, views: int) -> Listed | None:
    """The step is rounded in the log, so it only tells whether the last view is at the end."""
    names = [f"Rot Y {end} position [deg]" for end in ("min", "max")]
    if not all(name in keys for name in names):
        return None
    start, stop = map(keys.number, names)
    if start == stop:
        raise ScanError(f"the rotation in {keys.path} ends where it starts")
    arc, step = abs(stop - start), abs(keys.number("Angular step [deg]", 0.0))
    to_end = views == 1 or not step or abs(arc / (views - 1) - step) <= ROUNDING
    degrees = np.linspace(start, stop, views, endpoint=to_end or abs(arc / views - step) > ROUNDING)
    return Listed(degrees, keys.path.name, "degrees", certain=True)


TOMCAT = Format(
    "TOMCAT", lambda path, start: mentions(start, *_COUNTS), _read_tomcat, is_header=bool
)


# The ESRF: NAME.info, numbered projections in EDF, and flats named by their place


def _read_esrf(path: Path, choices: Choices) -> Found:
    keys = Keys(path, read_text(path).splitlines(), "=")
    views = keys.count("TOMO_N")
    files = numbered_files(path, path.parent, path.stem, keys.text("Prefix", ""))
    found = Found("ESRF", replace(open_series(files), axes=FRAME_BY_FRAME), files=[path])
    extra = found.data.shape[0] - views
    if extra < 0:
        raise ScanError(f"{path} describes {views} frames, but its folder holds {views + extra}")
    if extra:
        found.keys = np.repeat([PROJECTION, UNUSED], [views, extra])
        found.notes.append(f"left out {extra} alignment frames")
    if arc := keys.number("ScanRange", 0.0):
        found.angles = Listed(np.arange(views) * arc / views, path.name, "degrees", certain=True)
    if pixel := keys.optional("PixelSize"):
        found.pixel_size, found.unit = pixel, "um"
    images = images_in(path.parent)

    def named(pattern: str) -> list[Path]:
        return [image for image in images if re.fullmatch(pattern, image.stem, re.I)]

    # The last number of a flat counts the projections before it. refHST is the median of a group.
    if flats := named(r"refHST\d+") or named(r"ref\d+_\d+"):
        stack = found.parts["flats"] = open_series(flats)
        before = np.array([int(re.findall(r"\d+", flat.stem)[-1]) for flat in flats])
        found.flat_views = np.minimum(before, views)[stack.owners[:, 0]]
    if darks := named(r"dark(HST\d*)?"):
        found.parts["darks"] = open_series(darks)
    elif darks := named(r"darkend\d+"):
        dark = found.parts["darks"] = open_image(darks[0])
        if len(dark.shape) == 2 and (count := keys.count("DARK_N", 1, least=0)) > 1:
            found.parts["darks"] = InMemory.of(dark.path, dark.name, dark.whole() / count)
            found.notes.append(f"{dark.name} is taken as the sum of {count} darks")
    return found


def _is_esrf(path: Path, start: bytes) -> bool:
    return path.suffix.lower() == ".info" and mentions(start, "TOMO_N=")


ESRF = Format("ESRF", _is_esrf, _read_esrf, is_header=bool)
