"""The system of a 3D scan, whose volume is one problem."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fastel._checks import Array, native
from fastel._geometry.planar import FanVectors, Geometry, ParallelBeam, ParallelVectors
from fastel._projectors.cone import fdk, orbit
from fastel._projectors.cone.fdk import Projections
from fastel._projectors.cone.matrix import matrix
from fastel._projectors.cone.oblique import Oblique
from fastel._projectors.cone.sliced import Sliced
from fastel._projectors.cone.upright import Upright
from fastel._projectors.cone.views import Views, Voxels, at_pixels, dot, unit
from fastel._projectors.grid import Grid, field_of_view, margin_for
from fastel._projectors.planar import Planar
from fastel._projectors.protocol import (
    Analytic,
    Apodiser,
    Batching,
    Divisible,
    Extensible,
    Plane,
)
from fastel._projectors.response import AXIAL_OVERLAP, RAY_OVERLAP, Response, probe, scan_spectrum

_CUBIC_REACH = 2  # rows
_PROBED_COLUMNS = 9  # of a row, along which a ray's height changes smoothly
_LEVEL = 0.1  # slices: a climb that no image shows
_MOST_CLIMB = 4  # slices, by which rays may stray from a plane that stands for the volume
_FULL = 0.25  # of the fullest slice's mass: less is too little of the object to judge by


@dataclass(eq=False)
class Volumetric(Analytic, Extensible, Divisible):
    """Joseph's line integrals through voxels. Whatever it needs is built at first use."""

    views: Views
    grid: Voxels
    dtype: np.dtype[np.floating]

    def __post_init__(self) -> None:
        self.image_shape = self.grid.shape
        self.data_shape = (self.views.shape[0], len(self.views), self.views.shape[1])
        self.slice_spacing = self.voxel[0] / self.pixel_size

    @property
    def voxel(self) -> tuple[float, ...]:
        """The distances between slices, rows and columns."""
        return self.grid.size

    @property
    def pixel_size(self) -> float:
        """The side of a square as large as a slice's pixel."""
        return self.voxel[2] * math.sqrt(self.voxel[1] / self.voxel[2])

    def forward(self, images: Array) -> Array:
        return self._engine.forward(native(images, self.dtype))

    def adjoint(self, data: Array) -> Array:
        return self._engine.adjoint(native(data, self.dtype))

    def subset(self, views: Array) -> Volumetric:
        return replace(self, views=self.views[views])

    def matrix(self) -> sparse.csr_array:
        return matrix(self.views, self.grid, self.dtype)

    def rows_of(self, slices: range) -> range:
        rows, columns = self.views.shape
        part = self.slab(slices, range(rows))
        shadow = part.views.shadow(part.grid)
        if shadow is None:
            return range(rows)
        reach = 1.0
        if not (self.views.upright and self.views.level):  # FDK filters along level lines
            rises = np.abs(self.views.parts[2:, :, 2]) + np.finfo(np.float32).tiny
            reach += _CUBIC_REACH + columns * (rises[0] / rises[1]).max()
        first = int(np.clip(shadow[0, 0] - reach, 0, rows - 1))
        return range(first, int(np.clip(shadow[1, 0] + reach + 2, first + 1, rows)))

    def slab(self, slices: range, rows: range) -> Volumetric:
        height = (slices.start + slices.stop - self.image_shape[0]) / 2 * self.voxel[0]
        views = self.views.cropped(rows, range(self.views.shape[1]))
        grid = Voxels((len(slices), *self.image_shape[1:]), self.voxel)
        return replace(self, views=views.seen_from(np.array([0, 0, height])), grid=grid)

    def coarser(self, factor: int) -> Volumetric:
        down, across = (min(factor, count) for count in self.views.shape)
        shape = self.views.shape[0] // down, self.views.shape[1] // across
        views = self.views.cropped(range(shape[0] * down), range(shape[1] * across))
        views = replace(views, vectors=views.vectors * [[1], [1], [across], [down]], shape=shape)
        counts = tuple(-(-count // factor) for count in self.image_shape)
        return replace(
            self, views=views, grid=Voxels(counts, tuple(np.multiply(self.voxel, factor)))
        )

    def plane(self, masses: Array) -> Plane:
        """Each view's rays through one height on the axis (Noo et al., PMB 44 (1999) 561)."""
        turned = orbit.sideways(self.views)
        views = self.views.transposed() if turned else self.views
        (rows, columns), (first, middle, u, v) = views.shape, views.parts
        (slices,) = np.nonzero(masses >= _FULL * masses.max())
        points = np.array(np.broadcast_arrays(slices, *self.grid.middle[1:], 1))
        row, column, depth = (views.maps(self.grid) @ points).swapaxes(0, 1)
        row, column = (place / np.where(depth, depth, 1) for place in (row, column))
        seen = np.abs(row - (rows - 1) / 2) <= rows / 2
        seen |= ~seen.any()
        # By view and slice: how many slices a ray climbs from the axis to the grid's side.
        runs = (
            first[:, None]
            - views.divergent * np.outer(slices - self.grid.middle[0], [0, 0, 1]) * self.voxel[0]
        )
        climbs = (
            np.abs(unit(runs)[..., 2]) * seen * max(self.image_shape[1:]) / self.slice_spacing / 2
        )
        counts = seen.sum(axis=0)
        steepest = np.where(2 * counts >= counts.max(), climbs.max(axis=0), np.inf)
        best = np.where(steepest <= steepest.min() + _LEVEL, masses[slices], -1).argmax()
        kept = np.flatnonzero(seen[:, best])
        consistent = self._side_on and climbs[:, best].max() <= _MOST_CLIMB
        slope = u[kept, 2:] / v[kept, 2:] if self._side_on else np.zeros((len(kept), 1))
        picks = row[kept, best, None] - slope * (np.arange(columns) - column[kept, best, None])
        if consistent:
            middle = middle[kept] + v[kept] * (picks.mean(axis=1, keepdims=True) - (rows - 1) / 2)
            flat = np.hstack([first[kept, :2], middle[:, :2], (u[kept] - slope * v[kept])[:, :2]])
            scan: Geometry = (FanVectors if views.divergent else ParallelVectors)(flat, columns)
        else:
            turn = np.linspace(0, 2 * np.pi, len(kept), endpoint=False)
            scan = ParallelBeam(turn, columns, views.pitches()[1])
        pixels = np.array(
            np.broadcast_arrays(np.clip(picks.round(), 0, rows - 1), range(columns)), np.intp
        )
        A = Planar(scan, self._slice_grid, "linear", self.dtype)
        return Plane(A, kept, pixels[:: -1 if turned else 1], consistent)

    @functools.cached_property
    def response(self) -> Response:
        views, side = self._seeing, float(np.mean(self.image_shape[1:]))
        rows, bins = self.voxel[0] / self._pitches[0], self.pixel_size / self._pitches[1]
        diagonal = RAY_OVERLAP * views * self.pixel_size**2 * bins * AXIAL_OVERLAP * rows

        def spectrum(in_plane: Array, axial: Array | float) -> Array:
            if not self._side_on:
                return self._probed.spectrum(in_plane, axial)
            # Rays run nearly along the slices. Inverting their blur along z only slows the solver.
            gains = scan_spectrum(in_plane, views, side)
            return np.broadcast_to(gains, np.broadcast(in_plane, axial).shape)

        incomplete = self.views.divergent or not self._side_on
        return Response(diagonal, spectrum, bins, incomplete=incomplete)

    @functools.cached_property
    def _probed(self) -> Response:
        return probe(self.forward, self.adjoint, self.image_shape, self.dtype)

    @functools.cached_property
    def directions(self) -> Array | None:
        if self._objection:
            return None
        x, y, _ = self.views.seen_from(orbit.axis(self.views)).parts[0].T
        return np.round(np.arctan2(x, -y), 6) % (2 * np.pi)

    def fbp(self, data: Projections, window: Apodiser) -> Array:
        if self._objection:
            raise ValueError(
                f"fbp needs a circular orbit about the z axis, but {self._objection}: "
                f"use reconstruct or cgls, which take any orbit"
            )
        return fdk.fdk(self.views, self.grid, data, window, self.dtype)

    def fbp_bytes(self) -> int:
        return 0 if self._objection else fdk.peak_bytes(self.views, self.grid, self.dtype)

    def first_image(self, data: Array, window: Apodiser) -> Array | None:
        def for_all_rows(frequency: Array) -> Array:
            return np.reshape(window(frequency), (-1, len(frequency))).mean(axis=0)

        return None if self._objection else self.fbp(data, for_all_rows)

    def margin_for(self, data: Array) -> int:
        if not self._side_on and self._objection:
            return 0
        if orbit.sideways(self.views):
            data = data.T
        # On a tilted stage the object may be a plate or a pillar, and only a trial can tell.
        least = int(not self._side_on)
        return max(margin_for(orbit.mid_plane(self.views), self._slice_grid, data), least)

    def enlarged(self, margin: int) -> Volumetric:
        slices, rows, columns = self.image_shape
        wide = Voxels((slices, rows + 2 * margin, columns + 2 * margin), self.voxel)
        added = 0
        if self._side_on or (margin and not self._objection):
            low, high = _slices_crossed(self.views, wide, np.array([0, self.views.shape[0] - 1]))
            added = math.ceil(round(max(-low.min(), high.max() - (slices - 1), 0), 3))
        grid = Voxels((slices + 2 * added, *wide.shape[1:]), self.voxel)
        return self if grid == self.grid else replace(self, grid=grid)

    def field_of_view(self) -> Array | None:
        if not self._side_on:
            return None
        inside = field_of_view(orbit.mid_plane(self.views), self._slice_grid)
        return inside.astype(self.dtype)

    @property
    def batching(self) -> Batching:
        return Batching(scratch=2)  # a copy stood on end, with its padding

    @functools.cached_property
    def _engine(self) -> Sliced | Upright | Oblique:
        if Sliced.suits(self.views, self.grid):
            return Sliced(self.views, self.grid, self.dtype)
        return (Upright if Upright.suits(self.views, self.grid) else Oblique)(self.views, self.grid)

    @functools.cached_property
    def _objection(self) -> str | None:
        return orbit.objection(self.views)

    @functools.cached_property
    def _side_on(self) -> bool:
        return orbit.side_on(self.views)

    @functools.cached_property
    def _pitches(self) -> tuple[float, float]:
        return self.views.pitches()

    @property
    def _slice_grid(self) -> Grid:
        return Grid((self.image_shape[1], self.image_shape[2]), self.pixel_size)

    @functools.cached_property
    def _seeing(self) -> int:
        """How many views see a typical slice: all of a circle's, but few of a helix's."""
        slices = np.arange(self.image_shape[0])
        middles = np.array(np.broadcast_arrays(slices, *self.grid.middle[1:], 1))
        row, _, depth = (self.views.maps(self.grid) @ middles).swapaxes(0, 1)
        counts = ((row > -depth) & (row < self.views.shape[0] * depth)).sum(axis=0)
        return round(np.median(counts[counts > 0])) if counts.any() else self.n_views


def natural_grid(views: Views) -> Voxels:
    """A voxel for each detector pixel as seen at the origin, over all that a helix travels."""
    (rows, columns), (height, width) = views.shape, views.pitches()
    if orbit.sideways(views):
        rows, columns, height, width = columns, rows, width, height
    if orbit.side_on(views) and (orbit.objection(views) or len(orbit.circles(views)) > 1):
        rows += round(np.ptp(views.parts[1, :, 2]) / height)
    return Voxels((rows, columns, columns), (height, width, width))


def _slices_crossed(views: Views, grid: Voxels, rows: Array) -> tuple[Array, Array]:
    """For some rows, the lowest and highest slice that their rays reach in the grid's cylinder."""
    columns = np.linspace(0, views.shape[1] - 1, _PROBED_COLUMNS)
    points, runs = (at_pixels(part, rows, columns) for part in views.rays(grid).swapaxes(0, 1))
    points, runs = (points - grid.middle) * grid.size, runs * grid.size
    runs /= np.linalg.norm(runs[..., 1:], axis=-1, keepdims=True)
    nearest = points - dot(points[..., 1:], runs[..., 1:])[..., None] * runs
    radius = max(np.multiply(grid.shape, grid.size)[1:]) / 2
    chords = np.sqrt(np.maximum(radius**2 - np.square(nearest[..., 1:]).sum(axis=-1), 0))
    heights, rises = nearest[..., 0], np.abs(runs[..., 0]) * chords
    low, high = (heights - rises).min(axis=(0, 2)), (heights + rises).max(axis=(0, 2))
    return low / grid.size[0] + grid.middle[0], high / grid.size[0] + grid.middle[0]
