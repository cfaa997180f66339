"""The unit and the count of a scan's angles."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._io.angle_range import spread
from fastel._io.errors import ScanError, option
from fastel._io.found import PROJECTION, Found, Listed
from fastel._io.frames import LazyFrames

_TURN = 2 * np.pi
_GOLDEN = np.pi * (np.sqrt(5) - 1) / 2


def in_radians(
    found: Found, listed: Listed, frames: LazyFrames, unit: str | None, endpoint: bool | None
) -> Array:
    """One angle for each projection."""
    values, count = listed.values, len(frames)
    if listed.is_range:
        start, stop = np.rad2deg(values) if unit == "radians" else values
        radians, note = spread(start, stop, frames, endpoint)
        found.notes.append(note)
        return radians
    if found.keys is not None and len(values) == len(found.keys):
        values = values[found.keys == PROJECTION]
    if not np.isfinite(values).all():
        raise ScanError(f"the angles in {listed.origin} hold NaN or infinity")
    if len(values) != count and not listed.certain:
        moving = without_rests(values)
        if len(moving) == count:
            extra = len(values) - count
            found.notes.append(f"left out {extra} repeated angles at the ends of {listed.origin}")
            values = moving
    if len(values) != count:
        raise ScanError(
            f"{listed.origin} has {len(values)} angles, but the scan {found.data.shape} has "
            f"{count} views{'; ' + found.uneven if found.uneven else ''}"
        )
    if unit is None and not listed.certain:
        unit, reason = _infer_unit(values, listed.unit, listed.origin)
        found.notes.append(f"angles from {listed.origin}, in {unit} ({reason})")
    return np.deg2rad(values) if (unit or listed.unit) == "degrees" else values.copy()


def _infer_unit(values: Array, stated: str | None, origin: str) -> tuple[str, str]:
    """Return the unit of the angles and the reason, or refuse if the values leave it open."""
    span = float(np.ptp(values))
    small = span <= 1.05 * _TURN
    if stated == "degrees" and small and span > 3 and len(values) > 8:
        doubt = "are marked as degrees, but look like radians"
    elif stated == "radians" and any(0.9 * arc < span <= arc for arc in (180.001, 360.001)):
        doubt = "" if _is_golden(values) else "are marked as radians, but look like degrees"
    elif stated is None and not small and span < 40 and not _is_golden(values):
        doubt = "could be a narrow arc in degrees or several turns in radians"
    else:
        doubt = ""
    if doubt:
        raise ScanError(
            f"the angles in {origin} run from {values.min():g} to {values.max():g} and {doubt}: "
            f"say which with {option('angle_unit')}"
        )
    if stated:
        return stated, "as marked"
    return "radians" if small or _is_golden(values) else "degrees", f"as they span {span:.4g}"


def _is_golden(values: Array) -> bool:
    """Whether these are golden angles in radians. Pi less the angle is too like 1.2 degrees."""
    step = abs(values[-1] - values[0]) / max(len(values) - 1, 1)
    return any(abs(step - known) < 2e-5 for known in (_GOLDEN, 2 * _GOLDEN, _TURN - 2 * _GOLDEN))


def without_rests(values: Array) -> Array:
    """Drop the entries logged while the stage stood still at either end, for flats and darks."""
    steps = np.abs(np.diff(values))
    if not (np.isfinite(steps).all() and steps.any()):
        return values
    moving = np.flatnonzero(steps > 0.02 * np.percentile(steps[steps > 0], 75))
    return values[moving[0] : moving[-1] + 2]
