"""Which points a scan sees, and from which directions."""

from __future__ import annotations

import math

import numpy as np

from fastel._checks import Array
from fastel._projectors.cone.orbit import UNIT_GRID, axis, sideways
from fastel._projectors.cone.views import DIRECTION, POINT, Views, at_pixels, dot


def places(views: Views, points: Array) -> tuple[Array, Array, Array]:
    """For (x, y, z) points, as (views, points): the row, the column, and whether that is seen."""
    indices = np.column_stack([UNIT_GRID.steps(points), np.ones(len(points))])
    row, column, depth = (views.maps(UNIT_GRID) @ indices.T).swapaxes(0, 1)
    row, column = (part / np.maximum(depth, 1e-9) for part in (row, column))
    rows, columns = views.shape
    seen = (np.abs(2 * row + 1 - rows) <= rows) & (np.abs(2 * column + 1 - columns) <= columns)
    return row, column, seen & (depth > 0)


def missing_angle(views: Views, points: Array) -> Array:
    """For each point, the widest range of directions, seen from above, in which no ray meets it.

    A slice is complete where lines of all directions are measured: the condition of Tuy (SIAM J.
    Appl. Math. 43, 546, 1983) for the planes that are parallel to the axis.
    """
    rays = views.parts[0][:, None] - points * views.divergent
    seen = places(views, points)[2]
    angles = np.sort(np.where(seen, np.arctan2(rays[..., 1], rays[..., 0]) % np.pi, np.inf), axis=0)
    wrapped = np.minimum(angles[0], np.pi) + np.pi
    gaps = np.diff(np.vstack([np.minimum(angles, wrapped), wrapped]), axis=0).max(axis=0)
    return np.where(seen.any(axis=0), gaps, np.pi)


def extent(views: Views, margin: float = 1.0) -> tuple[float, float, float]:
    """The field's radius about z, times `margin`, and the heights at which rays cross that."""
    rows, columns = (np.linspace(-0.5, count - 0.5, 5) for count in views.shape)
    points, runs = (
        at_pixels(views.rays(UNIT_GRID)[:, at], rows, columns) for at in (POINT, DIRECTION)
    )
    runs = runs / np.maximum(np.linalg.norm(runs[..., 1:], axis=-1, keepdims=True), 1e-9)
    nearest = points - dot(points[..., 1:], runs[..., 1:])[..., None] * runs
    away = np.linalg.norm(nearest[..., 1:], axis=-1)
    radius = margin * float(np.median(away.max(axis=(1, 2))))
    # Steep rays would cross a volume far higher than any object is.
    rises = np.minimum(np.abs(runs[..., 0]), 1) * np.sqrt(np.maximum(radius**2 - away**2, 0))
    most = radius + math.hypot(*np.multiply(views.shape, views.pitches())) / 2
    heights = nearest[..., 0]
    middles = heights[:, 2:3, 2:3]
    heights = np.clip(heights, middles - most, middles + most)
    return radius, float((heights - rises).min()), float((heights + rises).max())


def heights_seen(views: Views) -> Array:
    """The lowest and highest z that a cone's circle sees on its axis, and all round its field."""
    source, middle, u, v = views.seen_from(axis(views)).vectors[0]
    step, count = (u, views.shape[1]) if sideways(views) else (v, views.shape[0])
    rays = middle - source + np.outer([-0.5, 0.5], step * count)
    distance, radius = math.hypot(*source[:2]), extent(views)[0]
    slopes = np.sort(rays[:, 2] * distance / -(rays[:, :2] @ source[:2]))
    on_axis = source[2] + slopes * distance
    return np.array([on_axis, on_axis + np.abs(slopes) * [radius, -radius]])
