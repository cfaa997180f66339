"""PSI's TOMCAT beamline: darks, flats, projections and flats in one series, counted by a log."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from fastel._io.errors import ScanError
from fastel._io.found import DARK, FLAT, PROJECTION, Choices, Format, Found, Listed
from fastel._io.frames import LazyFrames
from fastel._io.roles import contradiction
from fastel._io.scanner import frames_of, numbered_files
from fastel._io.text import Header, mentions, read_text

_COUNTS = ("Number of darks", "Number of flats", "Number of projections")
_ROUNDING = 0.00051  # of the step in the log, in degrees


def _read(path: Path, choices: Choices) -> Found:
    keys = Header(path, read_text(path).splitlines(), ":")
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
    found.angles = _angles(keys, views)
    if pixel := keys.optional("Actual pixel size [um]"):
        found.pixel_size, found.unit = pixel, "um"
    return found


def _angles(keys: Header, views: int) -> Listed | None:
    """The step is rounded in the log, so it only tells whether the last view is at the end."""
    names = [f"Rot Y {end} position [deg]" for end in ("min", "max")]
    if not all(name in keys for name in names):
        return None
    start, stop = map(keys.number, names)
    if start == stop:
        raise ScanError(f"the rotation in {keys.path} ends where it starts")
    arc, step = abs(stop - start), abs(keys.number("Angular step [deg]", 0.0))
    to_end = views == 1 or not step or abs(arc / (views - 1) - step) <= _ROUNDING
    degrees = np.linspace(
        start, stop, views, endpoint=to_end or abs(arc / views - step) > _ROUNDING
    )
    return Listed(degrees, keys.path.name, "degrees", certain=True)


FORMAT = Format("TOMCAT", lambda path, start: mentions(start, *_COUNTS), _read, is_header=bool)
