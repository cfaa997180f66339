"""The back-projection of FBP, which interpolates evenly where a thin ray's transpose would not."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fastel._checks import MAX_SIDE, Array
from fastel._geometry.planar import ParallelVectors, cross
from fastel._projectors.planar import gridding
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, parallel, split
from fastel._runtime.threads import by_rows

if TYPE_CHECKING:
    from fastel._projectors.planar.system import Planar

_ROWS = 8  # that stay in cache while every view passes
_NEAREST = 1e-3  # of the detector's distance: a pixel nearer the source counts as that far
_NEAR_SIDE = 1.3  # how much more than the axis a usual fan magnifies the corners near its source


@parallel
def _smear_fan(worker: Worker, views: Array, maps: Array, out: Array) -> None:
    """Add views to an image. Each is followed by a pair of vectors of zeros."""
    lanes = v.width(out)
    last = views.shape[1] - 2 * lanes - 1.0
    for band in split(worker, (len(out) + _ROWS - 1) // _ROWS):
        for view in range(len(views)):
            at, across_step, depth_step = view * views.shape[1], maps[view, 0, 2], maps[view, 1, 2]
            for row in range(band * _ROWS, min((band + 1) * _ROWS, len(out))):
                across = maps[view, 0, 0] + maps[view, 0, 1] * row
                depth = maps[view, 1, 0] + maps[view, 1, 1] * row
                for column in range(0, out.shape[1], lanes):
                    x = v.iota(out) + column
                    inverse = 1.0 / v.maximum(v.fma(x, depth_step, depth), _NEAREST)
                    place = v.minimum(v.maximum(v.fma(x, across_step, across) * inverse, 0.0), last)
                    low = np.floor(v.lowest(place))
                    if v.highest(place) - low < 2 * lanes - 1:
                        window, within = v.load_pair(views, at + int(low)), place - low
                        left, right = v.permute(window, 0, within), v.permute(window, 1, within)
                    else:
                        left, right = v.gather(views, at, place), v.gather(views, at + 1, place)
                    value = v.fma(v.fraction(place), right - left, left)
                    pixel = row * out.shape[1] + column
                    v.store(out, pixel, v.fma(value, inverse * inverse, v.load(out, pixel)))


class Backprojector:
    """Smears filtered views, ``margin`` bins wider at each end, over a projector's grid."""

    def __init__(self, A: Planar, kernel: str = "strip") -> None:
        vectors, bins = A.geometry._vectors(), A.geometry.n_detectors
        first, middle, step = np.split(vectors, 3, axis=1)
        self._shape, self._fan = A.grid.shape, A.geometry._divergent
        radius = A.pixel_size * np.hypot(*A.grid.shape) / 2
        # The filter's tails beyond the detector cancel the rest in the image's corners.
        off_axis = np.abs(cross(middle, first) / cross(step, first - middle * self._fan)).max()
        needed = (
            off_axis
            + radius / A.geometry._pixel_size() * (_NEAR_SIDE if self._fan else 1)
            - bins / 2
        )
        self.margin = int(np.clip(np.ceil(needed), 0, min(2 * bins, (MAX_SIDE - bins) // 2)))
        wide = bins + 2 * self.margin
        if not self._fan:
            geometry = ParallelVectors(vectors, wide) if self.margin else A.geometry
            same = not self.margin and kernel == A.kernel
            traced = A if same else replace(A, geometry=geometry, kernel=kernel)
            self._wide = gridding.cheaper(geometry, A.grid, "strip", A.dtype) or traced
            self._gain = np.asarray(1 / A.pixel_size**2, A.dtype)
            return
        # A pixel's bin is across / depth; both are affine in its row and column.
        corner = A.pixel_size * np.array([1 - self._shape[1], self._shape[0] - 1]) / 2
        moves = np.stack(np.broadcast_arrays(corner - first, [0, -A.pixel_size], [A.pixel_size, 0]))
        focal = cross(middle - first, step)
        depth = cross(moves, step) / focal
        across = cross(middle - first, moves) / focal + depth * (wide - 1) / 2
        self._maps = np.ascontiguousarray(np.stack([across.T, depth.T], axis=1))
        self._gain = (1 / np.abs(focal)[:, None]).astype(A.dtype)

    def __call__(self, views: Array) -> Array:
        by_rows(lambda rows, gain: np.multiply(rows, gain, out=rows), views, self._gain)
        if not self._fan:
            return self._wide.adjoint(views)
        (rows, columns), lanes = self._shape, v.lanes(views.dtype)
        images = np.zeros((len(views), rows, -(-columns // lanes) * lanes), views.dtype)
        for one, image in zip(np.pad(views, ((0, 0), (0, 0), (0, 2 * lanes))), images, strict=True):
            _smear_fan(one, self._maps, image)
        return images[..., :columns]
