"""Projections that need no algorithm object, and where points fall on a detector."""

from __future__ import annotations

import itertools

import numpy as np

from fastel._checks import Array
from fastel.compat.astra import _calls
from fastel.compat.astra._config import Entries, ProjGeom
from fastel.compat.astra._data import OWN
from fastel.compat.astra.log import AstraError

MODE_ADD, MODE_SET = _calls.MODE_ADD, _calls.MODE_SET

_own = _calls.Calls(OWN)
direct_FP2D, direct_BP2D, direct_FPBP2D = _own.direct_FP2D, _own.direct_BP2D, _own.direct_FPBP2D
direct_FP3D, direct_BP3D, direct_FPBP3D = _own.direct_FP3D, _own.direct_BP3D, _own.direct_FPBP3D
do_composite, accumulate_FDK = _own.do_composite, _own.accumulate_FDK
do_composite_FP, do_composite_BP = _own.do_composite_FP, _own.do_composite_BP
accumulate_FP, accumulate_BP = _own.accumulate_FP, _own.accumulate_BP


def _shadows(geometry: Entries, point: tuple[float, ...]) -> Array:
    """The column and the row on which a point falls in each view."""
    scan = ProjGeom.read(geometry)
    if len(scan.shape) != 3:
        raise AstraError(f"The geometry must be 3D, not {scan.kind!r}")
    first, middle, u, v = scan.vectors().swapaxes(0, 1)
    axes = np.stack([u, v, point - first if scan.divergent else first], axis=2)
    steps = np.linalg.solve(axes, (point - middle)[..., None])[:, :2, 0]
    return steps + (np.array(scan.shape[::-2]) - 1) / 2


def projectPoint(
    geometry: Entries, x: float, y: float, z: float, angle: int
) -> tuple[float, float]:
    """The detector column and row on which a point falls in the view of index ``angle``."""
    column, row = _shadows(geometry, (x, y, z))[angle].tolist()
    return column, row


def getProjectedBBox(
    geometry: Entries, minx: float, maxx: float, miny: float, maxy: float, minz: float, maxz: float
) -> tuple[float, float]:
    """The lowest and the highest detector row on which a box falls in any view."""
    corners = itertools.product((minx, maxx), (miny, maxy), (minz, maxz))
    rows = np.array([_shadows(geometry, corner)[:, 1] for corner in corners])
    return float(rows.min()), float(rows.max())
