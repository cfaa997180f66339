"""Helpers for geometries and data."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from fastel._checks import Array
from fastel.compat.astra import algorithm, data2d, log, projector
from fastel.compat.astra._geometries import WINDOW, centred_window, circle_vectors, fields_of


def clear() -> None:
    """Free all data, projectors and algorithms."""
    for module in (data2d, projector, algorithm):
        module.clear()


def geom_size(geom: dict[str, Any], dim: int | None = None) -> Any:
    """The shape of the arrays that fit a geometry, or its entry ``dim``."""
    if "GridSliceCount" in geom:
        raise log.NotSupported("A 3D volume geometry")
    if "GridRowCount" in geom:
        shape = geom["GridRowCount"], geom["GridColCount"]
    else:
        views = "Vectors" if "Vectors" in fields_of(geom["type"]) else "ProjectionAngles"
        shape = len(geom[views]), geom["DetectorCount"]
    return shape if dim is None else shape[dim]


def geom_2vec(proj_geom: dict[str, Any]) -> dict[str, Any]:
    """A new ``parallel_vec`` or ``fanflat_vec`` geometry with the same rays."""
    kind = proj_geom["type"]
    if "Vectors" in fields_of(kind):
        return copy.deepcopy(proj_geom)
    if kind == "sparse_matrix":
        raise log.AstraError("A 'sparse_matrix' geometry has no vector form")
    vectors = circle_vectors(proj_geom, np.reshape(proj_geom["ProjectionAngles"], -1))
    return {"type": f"{kind}_vec", "DetectorCount": proj_geom["DetectorCount"], "Vectors": vectors}


def geom_postalignment(proj_geom: dict[str, Any], factor: Any) -> dict[str, Any]:
    """A new vector geometry whose detector has moved along itself by ``factor`` bins."""
    moved = geom_2vec(proj_geom)
    vectors = moved["Vectors"] = np.asarray(moved["Vectors"], np.float64)
    vectors[:, 2:4] += factor * vectors[:, 4:]
    return moved


def move_vol_geom(geom: dict[str, Any], pos: Any, is_relative: bool = False) -> dict[str, Any]:
    """A volume geometry moved by ``(x, y)``, or else one of unit pixels centred there."""
    if len(pos) != 2:
        raise log.NotSupported("A position that is not (x, y)")
    window = geom["option"] if is_relative else centred_window(*geom_size(geom))
    shifted = {name: window[name] + pos[k // 2] for k, name in enumerate(WINDOW)}
    return {**geom, "option": {**geom["option"], **shifted}}


def add_noise_to_sino(sinogram_in: Any, I0: float, seed: int | None = None) -> Array:
    """Add the noise of ``I0`` photons a ray, the largest value counting as an attenuation of 1.

    Given an id, the object is overwritten too. Without a seed, NumPy's global generator is used.
    """
    is_array = isinstance(sinogram_in, np.ndarray)
    clean = sinogram_in if is_array else data2d.get(sinogram_in)
    generator: Any = np.random if seed is None else np.random.RandomState(seed)
    peak = clean.max()
    expected = I0 * np.exp(-(clean / peak))
    noisy = -peak * np.log(generator.poisson(expected).astype(expected.dtype) / I0)
    if not is_array:
        data2d.store(sinogram_in, noisy)
    return noisy
