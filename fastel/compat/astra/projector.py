"""Projectors, held by number."""

from __future__ import annotations

from typing import Any

from fastel._checks import Array
from fastel.compat.astra import data2d
from fastel.compat.astra import matrix as matrices
from fastel.compat.astra._registry import Registry
from fastel.compat.astra._system import System, build_system

_projectors: Registry[System] = Registry("projector2d")


def create(config: dict[str, Any]) -> int:
    """Make a projector from ``type``, ``ProjectionGeometry`` and ``VolumeGeometry``."""
    return _projectors.add(build_system(config))


def projection_geometry(i: int) -> dict[str, Any]:
    """A projector's projection geometry."""
    return _projectors[i].scan.as_dict()


def volume_geometry(i: int) -> dict[str, Any]:
    """A projector's volume geometry."""
    return _projectors[i].volume.as_dict()


def is_cuda(i: int) -> bool:
    """Whether the projector was made with the type ``"cuda"``."""
    return _projectors[i].kind == "cuda"


def matrix(i: int) -> int:
    """Store a projector's sparse matrix, and return the matrix's id."""
    return matrices.create(_projectors[i].matrix())


def direct_FP(projector_id: int, volume: Array, *, out: Array) -> Array:
    """Project an image into ``out``, and return that."""
    system = _projectors[projector_id]
    data2d._check_shape(volume.shape, system.volume.shape)
    data2d._check_shape(out.shape, system.scan.shape)
    out[...] = system.forward(volume)
    return out


def direct_BP(projector_id: int, projection: Array, *, out: Array) -> Array:
    """Back-project a sinogram into ``out``, and return that."""
    system = _projectors[projector_id]
    data2d._check_shape(projection.shape, system.scan.shape)
    data2d._check_shape(out.shape, system.volume.shape)
    out[...] = system.adjoint(projection)
    return out


def delete(ids: Any) -> None:
    """Free one projector or several."""
    _projectors.delete(ids)


def clear() -> None:
    """Free all projectors."""
    _projectors.objects.clear()


def info() -> None:
    """Print a table of the projectors."""
    _projectors.print_table()
