"""ASTRA's self-tests. Each projects and back-projects a block, where the answer is known."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._version import __version__
from fastel.compat.astra import creators, data2d, data3d, projector
from fastel.compat.astra.astra import get_gpu_info, use_cuda
from fastel.compat.astra.log import AstraError

_SIDE, _ANGLES = 16, np.array([0, np.pi / 2])


def _planar(kind: str) -> tuple[Array, Array]:
    scan = creators.create_proj_geom("parallel", 1.0, _SIDE, _ANGLES)
    number = creators.create_projector(kind, scan, creators.create_vol_geom(_SIDE))
    sinogram: Any = creators.create_sino(np.ones((_SIDE,) * 2), number, returnData=False)
    image = creators.create_backprojection(sinogram, number, returnData=False)
    projector.delete(number)
    return _taken(data2d, sinogram), _taken(data2d, image)


def _spatial(_: str) -> tuple[Array, Array]:
    scan = creators.create_proj_geom("parallel3d", 1.0, 1.0, _SIDE, _SIDE, _ANGLES)
    grid = creators.create_vol_geom(_SIDE, _SIDE, _SIDE)
    data: Any = creators.create_sino3d_gpu(np.ones((_SIDE,) * 3), scan, grid, returnData=False)
    volume = creators.create_backprojection3d_gpu(data, scan, grid, returnData=False)
    return _taken(data3d, data), _taken(data3d, volume)


def _taken(objects: Any, number: object) -> Array:
    values: Array = objects.get(number)
    objects.delete(number)
    return values


def _check(what: str, kind: str) -> None:
    data, image = (_spatial if kind == "cuda3d" else _planar)(kind)
    right = np.allclose(data, _SIDE, 1e-3) and np.allclose(image, len(_ANGLES) * _SIDE, 1e-3)
    print(f"Testing basic {what} functionality... {'Ok' if right else 'Error'}")
    if not right:
        raise AstraError(f"The self-test of {what} projection failed")


def test_noCUDA() -> None:
    """Check the 2D projectors."""
    print(f"fastel {__version__}, in place of the ASTRA Toolbox")
    _check("CPU 2D", "line")


def test_CUDA() -> None:
    """Check the CUDA names too, which run on the CPU."""
    test_noCUDA()
    print(get_gpu_info())
    _check("CUDA 2D", "cuda")
    _check("CUDA 3D", "cuda3d")


def test() -> None:
    """Check all that `use_cuda` promises."""
    (test_CUDA if use_cuda() else test_noCUDA)()
