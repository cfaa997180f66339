"""Geometries, projectors, and whole computations in one call."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from fastel._checks import Array
from fastel.compat.astra._calls import compute, temporary, with_projector
from fastel.compat.astra._config import (
    GRID,
    WINDOW,
    Entries,
    ProjGeom,
    VolGeom,
    centred_window,
    fields_of,
    vector_length,
    warn_once,
)
from fastel.compat.astra._projectors import PROJECTORS
from fastel.compat.astra.log import AstraError

_Made: TypeAlias = int | tuple[int, Array]


def astra_dict(intype: str) -> Entries:
    """Start the configuration of an algorithm or a projector.

    See ASTRA's documentation of ``astra.astra_dict``.
    """
    return {"type": intype}


def create_vol_geom(*varargin: float | Sequence[int]) -> Entries:
    """Describe an image by ``size`` or ``rows, columns``, or a volume by ``rows, columns, slices``.

    The counts may come as a tuple, or go on with ``min_x, max_x, min_y, max_y`` and, for a volume,
    ``min_z, max_z``. Otherwise pixels have size 1.

    See ASTRA's documentation of ``astra.create_vol_geom``.
    """
    values = list(varargin)
    if len(values) == 1:
        values = list(values[0]) if np.iterable(values[0]) else values * 2
    if len(values) not in (2, 3, 6, 9):
        raise AstraError(f"create_vol_geom takes 1, 2, 3, 6 or 9 numbers, not {len(values)}")
    ndim = 3 if len(values) in (3, 9) else 2
    counts, limits = values[:ndim], values[ndim:]
    shape = cast(list[int], counts[2:] + counts[:2])
    window = dict(zip(WINDOW, limits, strict=False)) or centred_window(shape)
    return {"option": window, **dict(zip((*GRID[1:], GRID[0]), counts, strict=False))}


def create_proj_geom(intype: str, *args: ArrayLike) -> Entries:
    """Describe a scan.

    - ``"parallel", width, count, angles``
    - ``"fanflat", width, count, angles, source_origin, origin_detector``
    - ``"parallel_vec"`` or ``"fanflat_vec"``, ``count, vectors``
    - ``"sparse_matrix", width, count, angles, matrix_id``
    - ``"parallel3d", width, height, rows, columns, angles``
    - ``"cone", width, height, rows, columns, angles, source_origin, origin_detector``
    - ``"parallel3d_vec"`` or ``"cone_vec"``, ``rows, columns, vectors``

    See ASTRA's documentation of ``astra.create_proj_geom``.
    """
    names = fields_of(intype)
    if len(args) < len(names):
        raise AstraError(f"A {intype!r} geometry needs {', '.join(names)}")
    geometry: Entries = {"type": intype, **dict(zip(names, args, strict=False))}
    if "Vectors" in geometry:
        shape, length = np.shape(geometry["Vectors"]), vector_length(intype)
        if shape[1:] != (length,):
            raise AstraError(f"Vectors must have shape (views, {length}), not {shape}")
    return geometry


def create_projector(
    proj_type: str, proj_geom: Entries, vol_geom: Entries, options: Entries | None = None
) -> int:
    """Make a projector, such as ``"line"``, ``"linear"``, ``"line_fanflat"`` or ``"cuda3d"``.

    See ASTRA's documentation of ``astra.create_projector``.
    """
    geometries = {"ProjectionGeometry": proj_geom, "VolumeGeometry": vol_geom}
    held = PROJECTORS[3 if proj_type == "cuda3d" else 2]
    return held.create({"type": proj_type, **geometries, "options": options})


def create_sino(
    data: ArrayLike, proj_id: int, returnData: bool = True, gpuIndex: int | None = None
) -> _Made:
    """Project an array or an id. Returns the sinogram's id, and its values if ``returnData``.

    See ASTRA's documentation of ``astra.create_sino``.
    """
    if gpuIndex is not None:
        warn_once()
    return with_projector(astra_dict("FP"), proj_id, data, returnData)


def create_backprojection(data: ArrayLike, proj_id: int, returnData: bool = True) -> _Made:
    """Back-project an array or an id. Returns the image's id, and its values if ``returnData``.

    See ASTRA's documentation of ``astra.create_backprojection``.
    """
    return with_projector(astra_dict("BP"), proj_id, data, returnData)


def create_sino3d_gpu(
    data: ArrayLike,
    proj_geom: Entries,
    vol_geom: Entries,
    returnData: bool = True,
    gpuIndex: int | None = None,
) -> _Made:
    """Project a volume or an id. Returns the result's id, and its values if ``returnData``.

    See ASTRA's documentation of ``astra.create_sino3d_gpu``.
    """
    geometries = ProjGeom.read(proj_geom), VolGeom.read(vol_geom)
    return compute(astra_dict("FP3D_CUDA"), *geometries, data, returnData)


def create_backprojection3d_gpu(
    data: ArrayLike, proj_geom: Entries, vol_geom: Entries, returnData: bool = True
) -> _Made:
    """Back-project an array or an id. Returns the volume's id, and its values if ``returnData``.

    See ASTRA's documentation of ``astra.create_backprojection3d_gpu``.
    """
    geometries = ProjGeom.read(proj_geom), VolGeom.read(vol_geom)
    return compute(astra_dict("BP3D_CUDA"), *geometries, data, returnData)


def create_reconstruction(
    rec_type: str,
    proj_id: int,
    sinogram: ArrayLike,
    iterations: int = 1,
    use_mask: str = "no",
    mask: ArrayLike = (),
    use_minc: str = "no",
    minc: float = 0,
    use_maxc: str = "no",
    maxc: float = 255,
    returnData: bool = True,
    filterType: str | None = None,
    filterData: ArrayLike | None = None,
) -> _Made:
    """Reconstruct an array or an id. Returns the image's id, and its values if ``returnData``.

    The ``use_`` switches are ``"yes"`` or ``"no"``. SART takes its views in random order.

    See ASTRA's documentation of ``astra.create_reconstruction``.
    """
    options: Entries = {"ProjectionOrder": "random"} if rec_type.startswith("SART") else {}
    for side, switch, value in (("Min", use_minc, minc), ("Max", use_maxc, maxc)):
        if switch != "no":
            options |= {f"Use{side}Constraint": switch, f"{side}ConstraintValue": value}
    if filterType is not None:
        options["FilterType"] = filterType
    with contextlib.ExitStack() as stack:
        if use_mask == "yes":
            held = temporary(mask, PROJECTORS[2][proj_id].volume)
            options["ReconstructionMaskId"] = stack.enter_context(held)
        if filterData is not None:
            table = np.atleast_2d(filterData)
            geometry = create_proj_geom("parallel", 1.0, table.shape[1], np.zeros(len(table)))
            held = temporary(table if np.ndim(filterData) else filterData, ProjGeom.read(geometry))
            options["FilterSinogramId"] = stack.enter_context(held)
        config = {"type": rec_type, "options": options}
        return with_projector(config, proj_id, sinogram, returnData, iterations)
