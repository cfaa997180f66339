"""Geometries, projectors, and whole computations in one call."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastel.compat.astra import algorithm, data2d, log, projector
from fastel.compat.astra._geometries import WINDOW, centred_window, fields_of


def astra_dict(intype: str) -> dict[str, Any]:
    """Start the configuration of an algorithm or a projector."""
    return {"type": intype}


def create_vol_geom(*varargin: Any) -> dict[str, Any]:
    """Describe an image by ``size``, ``(rows, columns)`` or ``rows, columns``.

    The last form may go on with ``min_x, max_x, min_y, max_y``; otherwise pixels have size 1.
    """
    values = varargin
    if len(values) == 1:
        values = tuple(values[0]) if np.ndim(values[0]) else values * 2
    if len(values) in (3, 9):
        raise log.NotSupported("A 3D volume geometry")
    if len(values) not in (2, 6):
        raise log.AstraError(f"create_vol_geom takes 1, 2 or 6 numbers, not {len(values)}")
    rows, columns, *limits = values
    window = dict(zip(WINDOW, limits, strict=True)) if limits else centred_window(rows, columns)
    return {"option": window, "GridRowCount": rows, "GridColCount": columns}


def create_proj_geom(intype: str, *args: Any) -> dict[str, Any]:
    """Describe a scan.

    - ``"parallel", width, count, angles``
    - ``"fanflat", width, count, angles, source_origin, origin_detector``
    - ``"parallel_vec"`` or ``"fanflat_vec"``, ``count, vectors``
    - ``"sparse_matrix", width, count, angles, matrix_id``
    """
    names = fields_of(intype)
    if len(args) < len(names):
        raise log.AstraError(f"A {intype!r} geometry needs {', '.join(names)}")
    geometry = {"type": intype, **dict(zip(names, args, strict=False))}
    if "Vectors" in geometry and np.shape(args[1])[1:] != (6,):
        raise log.AstraError(f"Vectors must have shape (views, 6), not {np.shape(args[1])}")
    return geometry


def create_projector(
    proj_type: str, proj_geom: dict[str, Any], vol_geom: dict[str, Any], options: Any = None
) -> int:
    """Make a projector, such as ``"line"``, ``"linear"``, ``"strip"`` or ``"line_fanflat"``."""
    geometries = {"ProjectionGeometry": proj_geom, "VolumeGeometry": vol_geom}
    return projector.create({"type": proj_type, **geometries, "options": options})


def _geometry(datatype: str, proj_id: int) -> dict[str, Any]:
    describe = projector.volume_geometry if datatype == "-vol" else projector.projection_geometry
    return describe(proj_id)


@contextlib.contextmanager
def _as_id(data: Any, datatype: str, geometry: dict[str, Any]) -> Iterator[int]:
    """An id as it is, or a short-lived one for an array."""
    if np.ndim(data) == 0:
        yield data
        return
    number = data2d.create(datatype, geometry, data)
    try:
        yield number
    finally:
        data2d.delete(number)


def _compute(
    config: dict[str, Any], proj_id: int, data: Any, return_data: bool, iterations: int = 1
) -> Any:
    """Run an algorithm from ``data`` into a new object."""
    source, target = ("-sino", "ProjectionDataId"), ("-vol", "ReconstructionDataId")
    if config["type"] in ("FP", "FP_CUDA"):
        source, target = ("-vol", "VolumeDataId"), source
    start = 1.0 if config["type"] == "EM_CUDA" else 0.0
    with contextlib.ExitStack() as cleanup, contextlib.ExitStack() as on_failure:
        given = cleanup.enter_context(_as_id(data, source[0], _geometry(source[0], proj_id)))
        result = data2d.create(target[0], _geometry(target[0], proj_id), start)
        on_failure.callback(data2d.delete, result)
        ids = {"ProjectorId": proj_id, source[1]: given, target[1]: result}
        method = algorithm.create(config | ids)
        cleanup.callback(algorithm.delete, method)
        algorithm.run(method, iterations)
        on_failure.pop_all()
    return (result, data2d.get(result)) if return_data else result


def create_sino(data: Any, proj_id: int, returnData: bool = True, gpuIndex: Any = None) -> Any:
    """Project an array or an id. Returns the sinogram's id, and its values if ``returnData``."""
    if gpuIndex is not None:
        log._warn_about_cuda()
    return _compute(astra_dict("FP"), proj_id, data, returnData)


def create_backprojection(data: Any, proj_id: int, returnData: bool = True) -> Any:
    """Back-project an array or an id. Returns the image's id, and its values if ``returnData``."""
    return _compute(astra_dict("BP"), proj_id, data, returnData)


def create_reconstruction(
    rec_type: str,
    proj_id: int,
    sinogram: Any,
    iterations: int = 1,
    use_mask: str = "no",
    mask: Any = (),
    use_minc: str = "no",
    minc: float = 0,
    use_maxc: str = "no",
    maxc: float = 255,
    returnData: bool = True,
    filterType: str | None = None,
    filterData: Any = None,
) -> Any:
    """Reconstruct an array or an id. Returns the image's id, and its values if ``returnData``.

    The ``use_`` switches are ``"yes"`` or ``"no"``. SART takes its views in random order.
    """
    options: dict[str, Any] = {"ProjectionOrder": "random"} if rec_type.startswith("SART") else {}
    for side, switch, value in (("Min", use_minc, minc), ("Max", use_maxc, maxc)):
        if switch != "no":
            options |= {f"Use{side}Constraint": switch, f"{side}ConstraintValue": value}
    if filterType is not None:
        options["FilterType"] = filterType
    with contextlib.ExitStack() as stack:
        if use_mask == "yes":
            held = _as_id(mask, "-vol", _geometry("-vol", proj_id))
            options["ReconstructionMaskId"] = stack.enter_context(held)
        if filterData is not None:
            table = np.atleast_2d(filterData)
            geometry = create_proj_geom("parallel", 1.0, table.shape[1], np.zeros(len(table)))
            held = _as_id(table if np.ndim(filterData) else filterData, "-sino", geometry)
            options["FilterSinogramId"] = stack.enter_context(held)
        config = {"type": rec_type, "options": options}
        return _compute(config, proj_id, sinogram, returnData, iterations)
