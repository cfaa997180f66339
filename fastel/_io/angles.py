"""The unit, count and range of a scan's angles."""

from __future__ import annotations

import re

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, option
from fastel._io.found import PROJECTION, Found, Listed
from fastel._io.frames import LazyFrames

_TURN = 2 * np.pi
_GOLDEN = np.pi * (np.sqrt(5) - 1) / 2


def parse_range(text: str) -> tuple[float, float] | None:
    """``START:STOP`` as two numbers, or None if the text is no range."""
    if not re.fullmatch(r"[-+\d. e]*(:[-+\d. e]*)+", text):
        return None
    try:
        start, stop = map(float, text.split(":"))
    except ValueError:
        raise ScanError(
            f"a range of angles is START:STOP, such as 0:180, not {text!r}; "
            f"the number of views comes from the data"
        ) from None
    if start == stop:
        raise ScanError(f"the range of angles {text} is empty")
    return start, stop


def in_radians(
    found: Found, listed: Listed, frames: LazyFrames, unit: str | None, endpoint: bool | None
) -> Array:
    """One angle for each projection."""
    values, count = listed.values, len(frames)
    if listed.is_range:
        start, stop = np.rad2deg(values) if unit == "radians" else values
        radians, note = _spread(start, stop, frames, endpoint)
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
    step = abs(values[-1] - values[0]) / max(len(values) - 1, 1)
    return any(abs(step - known) < 2e-5 for known in (_GOLDEN, 2 * _GOLDEN, _TURN - 2 * _GOLDEN))


def without_rests(values: Array) -> Array:
    """Drop the entries logged while the stage stood still at either end, for flats and darks."""
    steps = np.abs(np.diff(values))
    if not (np.isfinite(steps).all() and steps.any()):
        return values
    moving = np.flatnonzero(steps > 0.02 * np.percentile(steps[steps > 0], 75))
    return values[moving[0] : moving[-1] + 2]


def _spread(
    start: float, stop: float, frames: LazyFrames, endpoint: bool | None
) -> tuple[Array, str]:
    """Spread the views over a range in degrees. Return radians, and a note on the last view."""
    count, span, reason = len(frames), abs(stop - start), "as asked"
    if endpoint is None and not (np.isclose(span, 180) or np.isclose(span, 360)):
        endpoint, reason = True, "assumed"
    if endpoint is None:
        endpoint, reason = _repeats_first(frames, mirrored=span < 270), "as the data show"
    if endpoint is None:  # 181 or 1801 views have a round step only with both ends
        endpoint, reason = count % 2 == 1, "assumed from the number of views"
    degrees = np.linspace(start, stop, count, endpoint=endpoint)
    side = "at" if endpoint else "one step before"
    return np.deg2rad(degrees), f"the last view is {side} {stop:g} degrees ({reason})"


def _repeats_first(frames: LazyFrames, mirrored: bool) -> bool | None:
    """Whether the last view is the first again, or a step short of it. None if unclear."""
    from scipy.ndimage import gaussian_filter1d, median_filter

    count, rows, columns = frames.shape
    if count < 12 or columns < 16:
        return None
    ends = np.nan_to_num(
        frames[[-3, -2, -1, 0, 1, 2], :: max(1, rows // 8)].astype(float), posinf=0, neginf=0
    )
    # Blur until a step's motion is small against the detail, so that change is linear in angle.
    blur = max(1.5, columns * (np.pi if mirrored else _TURN) / count / 3)
    ends = gaussian_filter1d(median_filter(ends, (1, 1, 3)), blur, order=1, mode="nearest")
    if mirrored:
        ends = _align_mirror(ends)
        if ends.shape[-1] < columns // 2:
            return None
    gap, near, far = ((ends[3 + lag] - ends[2 - lag]).ravel() for lag in range(3))
    if mirrored:  # what is left of a sideways shift says nothing about the angle
        slope = np.gradient(ends[2] + ends[3], axis=-1).ravel()
        gap, near, far = (
            v - slope * (v @ slope) / (slope @ slope + 1e-300) for v in (gap, near, far)
        )
    # The three differences span g, g + 2 and g + 4 steps, and their noise is independent.
    motion = (far - gap) / 4
    if near @ motion <= 0.8 * np.linalg.norm(near) * np.linalg.norm(motion):
        return None
    steps = (near @ gap) / (near @ motion)
    return True if abs(steps) < 0.4 else False if 0.6 < steps < 2.5 else None


def _align_mirror(ends: Array) -> Array:
    """Mirror the slopes of the first three views onto the last three, and keep the overlap."""
    from scipy.signal import fftconvolve

    columns = ends.shape[-1]
    twice_center = int(np.argmin(fftconvolve(ends[2], ends[3], axes=-1).sum(axis=0)))
    index = np.arange(max(0, twice_center - columns + 1), min(columns, twice_center + 1))
    return np.concatenate([ends[:3][..., index], -ends[3:][..., twice_center - index]])
