"""Where a scan's angles come from: the user's array, range or file, or the scan itself."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._io.angle_range import parse_range
from fastel._io.angle_text import read_angle_text
from fastel._io.angle_units import named_unit
from fastel._io.errors import ScanError
from fastel._io.formats import format_of
from fastel._io.found import Choices, Found, Listed
from fastel._io.paths import PathLike, open_any
from fastel._io.stored import Stored


def find_angles(found: Found, given: ArrayLike | PathLike | None) -> Listed | None:
    """The angles that the user gives, or else those of the scan."""
    if given is None:
        return _own(found, found)
    if not isinstance(given, str | os.PathLike):
        values = _checks.real_array("angles", given).ravel()
        return Listed(values, "the array given", "radians", certain=True)
    text = os.fspath(given)
    if ends := parse_range(text):
        return Listed(np.array(ends), text, is_range=True)
    if item := found.catalogue and found.catalogue.get(text):
        return _from_array(found, item)
    file, _, column = text.rpartition(":")
    for name, part in ((text, None), (file, column)):
        path = Path(name).expanduser().absolute()
        if os.path.isfile(path):
            return _from_file(found, path, part)
    raise FileNotFoundError(
        f"angles: {text} is no file, no dataset of the scan and no range such as 0:180"
    )


def _own(found: Found, source: Found) -> Listed | None:
    angles = source.angles
    if isinstance(angles, Stored):
        return _from_array(found, angles)
    if isinstance(angles, Path):
        return _from_file(found, angles)
    if angles is not None and angles.is_range:  # which is a format's default
        found.notes.append(angles.origin)
    return angles


def _from_file(found: Found, path: Path, part: str | None = None) -> Listed:
    found.files.append(path)
    kind = format_of(path)
    if kind is None:
        return read_angle_text(path, part)
    other = open_any(path, Choices(dataset=part))
    return (None if part else _own(found, other)) or _from_array(found, other.data)


def _from_array(found: Found, item: Stored) -> Listed:
    found.files += item.verify()
    item.check_numeric()
    if sum(size > 1 for size in item.shape) > 1:
        raise ScanError(f"the angles in {item.name} have shape {item.shape}, and are not a list")
    unit = named_unit(item.unit) or named_unit(item.name.rsplit("/", 1)[-1])
    if item.unit and not named_unit(item.unit):
        found.notes.append(f"the unit {item.unit!r} of {item.name} is not known")
    values = item.whole().ravel().astype(float)
    return Listed(values * (unit.scale if unit else 1), item.name, unit.name if unit else None)
