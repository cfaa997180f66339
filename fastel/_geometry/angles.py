"""Angles of views, in radians: their check, and how much of the circle they cover."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array, real_array, warn


def checked_angles(value: object) -> Array:
    """A private, read-only float64 copy of angles in radians. Warns if they look like degrees."""
    array = real_array("angles", value).copy()
    if array.ndim > 1:
        raise ValueError(f"angles must be one-dimensional, but have shape {array.shape}")
    array = array.reshape(-1)
    if _look_like_degrees(array):
        warn(
            f"angles run from {array.min():g} to {array.max():g}, which looks like degrees, "
            f"but are taken as radians: convert them with numpy.deg2rad"
        )
    array.flags.writeable = False
    return array


def _look_like_degrees(array: Array) -> bool:
    if np.ptp(array) <= 4 * np.pi + 0.01:
        return False
    steps = np.sort(np.abs(np.diff(array)))
    # The usual step, as a mean, which is free of the rounding of float32.
    step = float(steps[np.abs(steps - steps[len(steps) // 2]) < 1e-3].mean())
    # A golden-angle scan in radians also spans many turns. Two of its steps are nearly 1.2 and
    # 2.4, which are common in degrees, so the closer reading counts.
    golden = np.pi * (np.sqrt(5) - 1) / 2
    off = min(abs(step - k * known) for known in (golden, np.pi - golden) for k in (1, 2))
    return off > min(1e-3, abs(step - round(step, 1)))


def widest_gap(angles: Array, period: float) -> float:
    """The largest angle without a view, on a circle of this period."""
    wrapped = np.sort(angles % period)
    return float(np.diff(wrapped, append=wrapped[0] + period).max())


def is_full_turn(angles: Array) -> bool:
    """Whether the views surround the object, with no gap of 60 degrees."""
    return widest_gap(angles, 2 * np.pi) < np.pi / 3


def is_half_turn(angles: Array) -> bool:
    """Whether rays run in all directions, with no gap of 15 degrees."""
    return widest_gap(angles, np.pi) < np.pi / 12
