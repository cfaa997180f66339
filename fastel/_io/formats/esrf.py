"""The ESRF's scans in EDF: NAME.info, numbered projections, and flats named by their place."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from fastel._io.errors import ScanError
from fastel._io.found import PROJECTION, UNUSED, Choices, Format, Found, Listed
from fastel._io.images import open_image
from fastel._io.scanner import numbered_files
from fastel._io.series import images_in, open_series
from fastel._io.stored import FRAME_BY_FRAME, InMemory
from fastel._io.text import Header, mentions, read_text


def _read(path: Path, choices: Choices) -> Found:
    keys = Header(path, read_text(path).splitlines(), "=")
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


def _matches(path: Path, start: bytes) -> bool:
    return path.suffix.lower() == ".info" and mentions(start, "TOMO_N=")


FORMAT = Format("ESRF", _matches, _read, is_header=bool)
