"""ASTRA's 2D projectors on fastel's."""

from __future__ import annotations

import functools
import math

import numpy as np

from fastel._checks import MAX_SIDE, Array, native
from fastel._geometry import FanVectors, ParallelVectors
from fastel._projectors.backprojection import Backprojector
from fastel._projectors.direct import Direct, Rows
from fastel._projectors.lines import MIN_SPREAD, Grid
from fastel._projectors.planar import Planar
from fastel.compat.astra._geometries import Scan, Volume
from fastel.compat.astra._models import Model, bad_geometry, centred_vectors
from fastel.compat.astra.log import NotSupported

KERNELS = {"line": "siddon", "strip": "strip", "linear": "linear", "cuda": "linear"}
"""fastel's kernel for each projector type, less its ``_fanflat``."""

# A view counts as aligned with the grid below this slope, as float32 angles are a little off.
_ALIGNED = 1e-6
# A fresh projector with tables outruns ASTRA from so many views, and so many steps of a ray in all.
_TABLE_VIEWS, _TABLE_STEPS = 8, 2**19


def _leave_edges(vectors: Array, scan: Scan, grid: Grid) -> None:
    """Move each view whose rays may run along pixel edges a hair right and down.

    fastel would split such a ray between two pixels. ASTRA's output has it in the later one.
    """
    first, middle, step = vectors.T
    ahead = first
    if scan.divergent:  # of a fan, the ray that is square to the detector
        place = ((first - middle) / step).real + (scan.shape[1] - 1) / 2
        ahead = middle + (np.round(place) - (scan.shape[1] - 1) / 2) * step - first
    tilt = abs(np.sin(2 * np.angle(ahead))) / 2
    hair = (tilt < _ALIGNED) * (2 * MIN_SPREAD + tilt * max(grid.shape)) * grid.pixel_size
    vectors[:, 1 - scan.divergent : 2] += (hair * (1 - 1j))[:, None]


class PlanarModel(Model):
    """Rays through square pixels."""

    def __init__(self, kind: str, scan: Scan, volume: Volume) -> None:
        super().__init__(kind, scan, volume)
        width, height = volume.pixel
        if not math.isclose(width, height, rel_tol=1e-4):
            raise NotSupported(f"A grid of non-square pixels ({width:g} by {height:g})")
        if max(scan.shape[1], *volume.shape) > MAX_SIDE:
            raise NotSupported(f"An image or a detector wider than {MAX_SIDE}")
        self._grid = Grid((volume.shape[0], volume.shape[1]), width)
        (views, bins), side = scan.shape, max(volume.shape)
        self._large = views >= _TABLE_VIEWS and views * bins * side >= _TABLE_STEPS
        self._kernel = KERNELS[kind.removesuffix("_fanflat")]
        self._vectors = centred_vectors(scan, volume).reshape(-1, 6)
        if scan.kind != "parallel":
            first, middle, step = self._vectors.view(complex).T
            rays = middle - first if scan.divergent else first
            if not (crossing := (rays * step.conj()).imag).all():
                view = np.argmin(abs(crossing))
                raise bad_geometry(f"in view {view} the rays do not cross the detector")
        if self._kernel == "siddon":
            _leave_edges(self._vectors.view(complex), scan, self._grid)
        self.direct = Direct(self._vectors, bins, scan.divergent, self._grid, self._kernel)

    @functools.cached_property
    def _system(self) -> Planar:
        geometry = FanVectors if self.scan.divergent else ParallelVectors
        scan = geometry(self._vectors, self.scan.shape[1])
        return Planar(scan, self._grid, self._kernel, np.dtype(np.float32))

    def forward(self, image: Array) -> Array:
        if self._large:
            return self._system.forward(native(image, np.float32)[None])[0]
        return self.direct.forward(native(image, np.float32))

    def adjoint(self, data: Array) -> Array:
        if self._large:
            return self._system.adjoint(native(data, np.float32)[None])[0]
        return self.direct.adjoint(native(data, np.float32))

    def smear(self, filtered: Array) -> Array:
        back = Backprojector(self._system)
        return back(np.pad(filtered, ((0, 0), (back.margin, back.margin)))[None])[0]

    def rows(self, rays: Array) -> Rows:
        return self.direct.rows(rays)
