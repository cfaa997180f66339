"""The weight of each ray in filtered back-projection."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import cross
from fastel._runtime.threads import by_rows

if TYPE_CHECKING:
    from fastel._projectors.planar.system import Planar


def _coverage(angles: Array, period: float) -> tuple[Array, float, float]:
    """The angle that each view stands for, and the start and length of the arc that all cover."""
    turns = np.round(angles / period % 1, 7) % 1
    distinct, which, repeats = np.unique(turns * period, return_inverse=True, return_counts=True)
    gaps = np.diff(distinct, append=distinct[0] + period)
    widest, start, length = int(gaps.argmax()), 0.0, period
    if len(gaps) > 1:
        others = np.delete(gaps, widest)
        if gaps[widest] > 3 * others.max():  # a missing wedge, which its neighbours cannot fill
            start = distinct[widest] + gaps[widest] - others.mean() / 2
            gaps[widest] = others.mean()
            length = float(gaps.sum())
    return ((gaps + np.roll(gaps, 1)) / (2 * repeats))[which], start, length


def _plateau(x: Array, length: float, edge: float) -> Array:
    """One on [0, length], falling smoothly to zero over ``edge`` at both ends."""
    return np.sin(np.pi / 2 * np.clip(np.minimum(x, length - x) / edge, 0, 1)) ** 2


def _rays(vectors: Array, bins: Array, fan: bool) -> tuple[Array, Array]:
    """The direction of each ray, and its signed distance from the axis."""
    first, middle, step = np.split(vectors[:, None], 3, axis=2)
    points = middle + bins[:, None] * step
    rays = points - first if fan else -first
    rays = rays / np.hypot(rays[..., :1], rays[..., 1:])
    return rays, cross(points, rays)


def ray_weights(A: Planar) -> Array:
    """What to multiply the data by before filtering, so that each line counts once."""
    geometry, fan = A.geometry, A.geometry._divergent
    vectors = geometry._vectors()
    bins = np.arange(geometry.n_detectors) - (geometry.n_detectors - 1) / 2
    angles = np.arctan2(vectors[:, 1], vectors[:, 0])
    widths, start, arc = _coverage(angles, 2 * np.pi)
    ends, half = _rays(vectors, bins[[0, -1]], fan)[1], geometry._pixel_size() / 2
    low, high = np.median(ends.min(axis=1)) - half, np.median(ends.max(axis=1)) + half
    lopsided = abs(low + high) > 4 * half and low < 0 < high
    if not fan and not (lopsided and arc > 1.9 * np.pi):
        return _coverage(angles, np.pi)[0][:, None].astype(A.dtype)

    def share(weights: Array, vectors: Array, angles: Array, widths: Array) -> None:
        """Each line is seen again from its other end, unless the scan or detector stops short."""
        first, (rays, offset) = vectors[:, None, :2], _rays(vectors, bins, fan)
        own, other = np.ones(offset.shape), np.ones(offset.shape)
        if lopsided:
            edge = min(-low, high, max(abs(low + high), 32 * half))
            own *= _plateau(offset - low, high - low, edge)
            other *= _plateau(-offset - low, high - low, edge)
        along = -(first * rays).sum(axis=2, keepdims=True)
        if arc < 2 * np.pi:
            opposite = first + 2 * along * rays
            turned = np.arctan2(opposite[..., 1], opposite[..., 0])
            edge = max((arc - np.pi) / 2, 0.1)
            own *= _plateau((angles - start) % (2 * np.pi), arc, edge)
            other *= _plateau((turned - start) % (2 * np.pi), arc, edge)
        weights[...] = (
            widths * (own + 1e-12) / (own + other + 1e-12) * (along[..., 0] if fan else 1)
        )

    weights = np.empty(A.data_shape, A.dtype)
    by_rows(share, weights, vectors, angles[:, None], widths[:, None])
    return weights
