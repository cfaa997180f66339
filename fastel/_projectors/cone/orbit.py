"""Whether a scan circles the z axis, and the 2D scan in its mid-plane."""

from __future__ import annotations

import itertools

import numpy as np

from fastel._checks import Array
from fastel._geometry.angles import widest_gap
from fastel._geometry.planar import FanVectors, Geometry, ParallelVectors, cross
from fastel._projectors.cone.views import Views, Voxels, dot, unit

# A calibrated scanner stays well inside these, and an orbit that is meant to differ well outside.
_ORBIT_TILT, _DETECTOR_TILT = 2.0, 10.0  # degrees
_LEAN = 46.0  # degrees of a cone's detector, whose shadow on an upright one grows without bound
_WOBBLE = 0.01  # of the field of view's width along z, and of the orbit's radius across it
_SHIFT = 0.1  # of that width: aligning the views of a parallel beam moves them by less
UNIT_GRID = Voxels((1, 1, 1), (1.0, 1.0, 1.0))  # whose indices are (z, -y, x)
_NUDGE = 0.3183  # of a row: far from the whole and half rows at which a source usually lies


def side_on(views: Views) -> bool:
    """Whether the detector stays about parallel to z, as in circular and helical scans."""
    tilts = [views.normals] if views.divergent else [views.normals, unit(views.parts[0])]
    return bool(_elevation(np.concatenate(tilts)) <= _DETECTOR_TILT)


def sideways(views: Views) -> bool:
    """Whether the detector lies on its side, so that z runs along its rows."""
    along_rows, along_columns = np.abs(unit(views.parts[2:])[..., 2]).mean(axis=1)
    return bool(along_rows > along_columns)


def objection(views: Views) -> str | None:
    """Why filtered back-projection does not hold for the scan, if it does not."""
    reason = _not_a_circle(views)
    return reason if reason and len(circles(views)) == 1 else None


def circles(views: Views) -> list[slice]:
    """The views of each part, if a cone circles at one height after another. Otherwise all."""
    steps = np.abs(np.diff(views.parts[0, :, 2])) > views.pitches()[0]
    edges = [0, *(np.flatnonzero(steps) + 1).tolist(), len(views)]
    parts = [slice(*ends) for ends in itertools.pairwise(edges)]
    stacked = views.divergent and len(parts) > 1 and all(_circles(views[part]) for part in parts)
    return parts if stacked else [slice(0, len(views))]


def _circles(views: Views) -> bool:
    x, y, _ = views.parts[0].T
    return widest_gap(np.arctan2(y, x), 2 * np.pi) < 1.5 * np.pi and not _not_a_circle(views)


def _not_a_circle(views: Views) -> str | None:
    first = views.parts[0]
    if not views.divergent and (tilt := _elevation(unit(first))) > _ORBIT_TILT:
        return f"the rays cross the slices at up to {tilt:.0f} degrees"
    if (lean := _elevation(views.normals)) > (_LEAN if views.divergent else _DETECTOR_TILT):
        return f"the detector leans from the z axis by up to {lean:.0f} degrees"
    row, column = views.pitches()
    if not views.divergent:
        travel, most = np.ptp(views.parts[1, :, 2]), _SHIFT * column * views.shape[1]
        return f"the detector moves along z, by {travel:g}" if travel > most else None
    arms = first[:, :2] - axis(views)[:2]
    radii = np.hypot(*arms.T)
    if np.ptp(radii) > 2 * _WOBBLE * radii.mean():
        return f"the source's distance from the axis runs from {radii.min():g} to {radii.max():g}"
    plane = np.column_stack([arms, np.ones(len(arms))])
    fit = np.linalg.lstsq(plane, first[:, 2] - first[:, 2].mean(), rcond=None)[0]
    stray = np.abs(plane @ fit - first[:, 2] + first[:, 2].mean()).max()
    tilted = np.degrees(np.arctan(np.hypot(*fit[:2]))) > _ORBIT_TILT
    if tilted or stray > max(row, _WOBBLE * column * views.shape[1]):
        return f"the source moves along z, by {np.ptp(first[:, 2]):g}"
    return None


def axis(views: Views) -> Array:
    """The point at z = 0 about which the scan turns. If that is ambiguous, near the origin."""
    first, middle = views.parts[:2, :, :2]
    if views.divergent:  # it is equally far from every source
        factors, sums = 2 * first, np.square(first).sum(axis=1)
    else:  # the rays to the detector's middle pass it at one distance
        first = unit(first)
        factors, sums = first[:, ::-1] * [-1, 1], cross(first, middle)
    spread = np.linalg.pinv(factors - factors.mean(axis=0), 1e-3)
    return np.append(spread @ (sums - sums.mean()), 0.0)


def straightened(views: Views) -> tuple[Views, bool]:
    """The scan on a detector whose rows are level and rise along z, and whether that is another.

    Its pixels do not depend on which of the scan's rows are kept, so slabs of a volume agree.
    """
    if views.upright and views.level:
        return views, False
    first, middle, u, v = views.parts
    count, columns = views.shape
    if sideways(views):
        u, v, count, columns = v, u, columns, count
    # The new rows meet the old ones in the middle column, counted from the source's height.
    foot = middle - v * (count - 1) / 2
    foot += v * np.floor(((first if views.divergent else middle) - foot)[:, 2:] / v[:, 2:] + _NUDGE)
    level = unit(np.cross(views.normals, [0, 0, 1]))
    level *= (np.sign(dot(level, u)) * np.linalg.norm(u, axis=1))[:, None]
    up = np.outer(np.linalg.norm(v, axis=1), [0, 0, 1])
    line = Views(np.stack([first, foot, level, up], axis=1), (1, columns), views.divergent)
    corners = [
        [1, row, column] for row in (0, views.shape[0] - 1) for column in (0, views.shape[1] - 1)
    ]
    row, _, depth = np.moveaxis(views.onto(line) @ np.transpose(corners), 1, 0)
    rows = range(int(np.floor((row / depth).min())), int(np.ceil((row / depth).max())) + 1)
    if _elevation(views.normals) <= _ORBIT_TILT:
        return line.cropped(rows, range(columns)), True
    # A leaning detector has another magnification than the upright one through its foot.
    sides = np.array([middle + u * side * (columns - 1) / 2 for side in (-1, 1)])
    ends = (
        line.maps(UNIT_GRID)
        @ np.append(UNIT_GRID.steps(sides), np.ones((2, len(u), 1)), 2)[..., None]
    )
    low, high = np.sort(np.median(ends[..., 1, 0] / ends[..., 2, 0], axis=1)).round().astype(int)
    return line.cropped(rows, range(low, high + 1)), True


def mid_plane(views: Views) -> Geometry:
    """The scan as seen from above, for views that are `side_on`."""
    flat = straightened(views)[0]
    kind = FanVectors if views.divergent else ParallelVectors
    return kind(flat.vectors[:, :3, :2].reshape(-1, 6), flat.shape[1])


def _elevation(directions: Array) -> float:
    """The steepest of some unit vectors, in degrees."""
    return float(np.degrees(np.arcsin(min(np.abs(directions[:, 2]).max(), 1))))
