"""A scan as rows that are odd or even about the rotation axis.

About the true axis, ``p(angle + pi, t) = p(angle, -t)``. So each scan can be split into rows that
must be odd in ``t`` and rows that must be even. A full turn gives them as the difference and the
sum of opposite views. Half a turn gives them as what a fit by even, or by odd, harmonics of the
angle leaves over, since the even part of a sinogram has only even harmonics, up to an order set
by the object's size. The axis is where these symmetries hold best.
"""

from __future__ import annotations

import functools

import numpy as np

from fastel._checks import Array
from fastel.preprocess._frames import bin_pixels
from fastel.preprocess._symmetry import Symmetry


def split_by_parity(values: Array, angles: Array, fan: Array) -> list[Symmetry]:
    """The ways to split the scan. `fan` is the angle of each bin's ray to the central one."""
    steps = np.diff(angles)
    slack = 0.01 * float(np.median(steps))
    if len(angles) > 2 and 2 * np.pi - angles[-1] < min(2.5 * steps.max(), 0.6 * np.pi):
        closed = np.concatenate([angles - 2 * np.pi, angles, angles + 2 * np.pi])
        first = angles[angles < np.pi - slack]
        return [_opposite_views(np.tile(values, (3, 1)), closed, first, fan)]
    covered = angles[(angles + fan.min() > -slack) & (angles + fan.max() < angles[-1] + slack)]
    first = covered[covered + np.pi + fan.max() < angles[-1] + slack]
    if len(first) > len(angles) // 8:
        return [_opposite_views(values, angles, first, fan)]
    if fan.any() and len(covered) > 2:
        values, angles = _parallel_views(values, angles, covered, fan), covered
    return _harmonics(values, angles)


def _parallel_views(values: Array, angles: Array, wanted: Array, fan: Array) -> Array:
    """Interpolate the rays that run in the `wanted` directions."""
    place = np.interp(wanted[:, None] + fan, angles, np.arange(len(angles)))
    below = np.minimum(place.astype(int), len(angles) - 2)
    low, high = (np.take_along_axis(values, below + at, axis=0) for at in (0, 1))
    return low + (place - below).astype(values.dtype) * (high - low)


def _opposite_views(values: Array, angles: Array, first: Array, fan: Array) -> Symmetry:
    front, back = (
        bin_pixels(_parallel_views(values, angles, first + turn, fan), -(-len(first) // 64), axis=0)
        for turn in (0, np.pi)
    )
    return Symmetry(front - back, front + back, np.full(len(front), np.inf), full_turn=True)


def _harmonics(values: Array, angles: Array) -> list[Symmetry]:
    """Expand the views in orthonormal bases that span ever more even, or odd, harmonics."""
    even_orders = 2 * ((np.arange(len(angles)) + 1) // 2)
    residuals = [basis @ values for basis in _bases(angles.tobytes())]
    # At frequency k, an object of radius r has harmonics up to about k r.
    limit = (even_orders - 3) / (0.6 * values.shape[1])
    # It may also be far larger than the detector. Its slopes then show the detail that a window
    # would smear its smooth bulk over. The slope of an even row is odd.
    slopes = [np.gradient(rows, axis=1) for rows in residuals]
    return [
        Symmetry(residuals[0], residuals[1], limit, full_turn=False),
        Symmetry(slopes[1], slopes[0], limit / 3, full_turn=False),
    ]


@functools.lru_cache(maxsize=1)  # the slices of a scan share them
def _bases(angles: bytes) -> list[Array]:
    theta = np.frombuffer(angles)
    index = np.arange(len(theta))
    return [
        np.linalg.qr(np.cos(np.outer(theta, orders) - np.pi / 2 * (index % 2)))[0].T.astype("f4")
        for orders in (2 * ((index + 1) // 2), 2 * (index // 2) + 1)
    ]
