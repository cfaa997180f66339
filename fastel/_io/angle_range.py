"""Angles given as a range, and whether the last view lies at its end."""

from __future__ import annotations

import re

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError
from fastel._io.frames import LazyFrames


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


def spread(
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
    blur = max(1.5, columns * (np.pi if mirrored else 2 * np.pi) / count / 3)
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
    columns = ends.shape[-1]
    # A convolution, written out because scipy.signal takes most of a second to import.
    last, first = np.fft.rfft(ends[2:4], 2 * columns)
    twice_center = int(np.argmin(np.fft.irfft((last * first).sum(axis=0))[:-1]))
    index = np.arange(max(0, twice_center - columns + 1), min(columns, twice_center + 1))
    return np.concatenate([ends[:3][..., index], -ends[3:][..., twice_center - index]])
