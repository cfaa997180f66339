"""ASTRA's 2D projectors on fastel's."""

from __future__ import annotations

import functools
import math

import numpy as np

from fastel._checks import MAX_SIDE, Array, native
from fastel._geometry.planar import FanVectors, ParallelVectors
from fastel._projectors.planar.backprojection import Backprojector
from fastel._projectors.planar.direct import Direct, Rows
from fastel._projectors.planar.lines import MIN_SPREAD, Grid
from fastel._projectors.planar.system import Planar
from fastel._runtime.jit import serial
from fastel.compat.astra._geometries import Scan, Volume
from fastel.compat.astra._models import Model, bad_geometry, centred_vectors
from fastel.compat.astra.log import NotSupported

KERNELS = {"line": "siddon", "strip": "strip", "linear": "linear", "cuda": "linear"}
"""fastel's kernel for each projector type, less its ``_fanflat``."""

# A view counts as aligned with the grid below this slope, as float32 angles are a little off.
_ALIGNED = 1e-6
# A fresh projector with tables outruns ASTRA from so many views, and so many steps of a ray in all.
_TABLE_VIEWS, _TABLE_STEPS = 8, 2**17


@serial
def _shift_off_edges(vectors: Array, fan: bool, bins: int, shift: float, per_tilt: float) -> int:
    """Return the first view whose rays miss the detector's plane, or -1.

    Views whose rays may run along pixel edges move slightly right and down. fastel would split such
    a ray between two pixels, and ASTRA's output has it in the later one.
    """
    for view in range(len(vectors)):
        first, middle, step = vectors[view, 0], vectors[view, 1], vectors[view, 2]
        ahead = middle - first if fan else first
        if (ahead * step.conjugate()).imag == 0:
            return view
        if fan:  # the ray that is nearest to square with the detector
            half = (bins - 1) / 2
            ahead += (np.rint(half - (ahead / step).real) - half) * step
        tilt = min(abs(ahead.real), abs(ahead.imag)) / abs(ahead)
        if tilt < _ALIGNED:
            for point in range(0 if fan else 1, 2):
                vectors[view, point] += (shift + per_tilt * tilt) * (1 - 1j)
    return -1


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
        unit = width if self._kernel == "siddon" else 0.0  # other kernels have no sharp edges
        if unit or scan.kind != "parallel":
            shifts = 2 * MIN_SPREAD * unit, side * unit
            view = _shift_off_edges(self._vectors.view(complex), scan.divergent, bins, *shifts)
            if view >= 0:
                raise bad_geometry(f"in view {view} the rays do not cross the detector")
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

    def weighted_backprojection(self, filtered: Array) -> Array:
        back = Backprojector(self._system)
        return back(np.pad(filtered, ((0, 0), (back.margin, back.margin)))[None])[0]

    def rows(self, rays: Array) -> Rows:
        return self.direct.rows(rays)
