"""Helpers for geometries and data."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from fastel._checks import Array
from fastel.compat.astra import algorithm, data2d, data3d, projector, projector3d
from fastel.compat.astra._config import GRID, WINDOW, Entries, ProjGeom, centred_window, fields_of
from fastel.compat.astra.log import AstraError


def clear() -> None:
    """Free all data, projectors and algorithms.

    See ASTRA's documentation of ``astra.clear``.
    """
    for module in (data2d, data3d, projector, projector3d, algorithm):
        module.clear()


def _shape(geom: Entries) -> tuple[int, ...]:
    if "GridRowCount" in geom:
        return tuple(geom[name] for name in GRID if name in geom)
    names = fields_of(geom["type"])
    *rows, columns = (geom[name] for name in names if name.endswith("Count"))
    return *rows, len(geom["Vectors" if "Vectors" in names else "ProjectionAngles"]), columns


def geom_size(geom: Entries, dim: int | None = None) -> tuple[int, ...] | int:
    """The shape of the arrays that fit a geometry, or its entry ``dim``.

    See ASTRA's documentation of ``astra.geom_size``.
    """
    return _shape(geom) if dim is None else _shape(geom)[dim]


def geom_2vec(proj_geom: Entries) -> Entries:
    """A new vector geometry with the same rays.

    See ASTRA's documentation of ``astra.geom_2vec``.
    """
    if "Vectors" in fields_of(proj_geom["type"]):
        return copy.deepcopy(proj_geom)
    if proj_geom["type"] == "sparse_matrix":
        raise AstraError("A 'sparse_matrix' geometry has no vector form")
    scan = ProjGeom.read(
        {name: proj_geom[name] for name in ("type", *fields_of(proj_geom["type"]))}
    )
    return scan.with_vectors(scan.vectors()).as_dict()


def geom_postalignment(proj_geom: Entries, factor: float | Sequence[float]) -> Entries:
    """A new vector geometry whose detector has moved by so many columns, or (columns, rows).

    See ASTRA's documentation of ``astra.geom_postalignment``.
    """
    moved, ndim = geom_2vec(proj_geom), len(_shape(proj_geom))
    vectors = moved["Vectors"] = np.asarray(moved["Vectors"], np.float64)
    if len(shifts := np.ravel(factor)) >= ndim:
        raise AstraError(f"factor has {len(shifts)} numbers, but the detector {ndim - 1} axes")
    for axis, shift in enumerate(shifts, 2):
        vectors[:, ndim : 2 * ndim] += shift * vectors[:, axis * ndim : (axis + 1) * ndim]
    return moved


def move_vol_geom(geom: Entries, pos: Sequence[float], is_relative: bool = False) -> Entries:
    """A volume geometry moved by ``(x, y[, z])``, or else one of unit pixels centred there.

    See ASTRA's documentation of ``astra.move_vol_geom``.
    """
    if not 2 <= len(pos) <= len(_shape(geom)):
        raise AstraError("pos must be (x, y), or (x, y, z) for a volume")
    window = geom["option"] if is_relative else centred_window(_shape(geom))
    shifted = {name: window[name] + pos[k // 2] for k, name in enumerate(WINDOW[: 2 * len(pos)])}
    return {**geom, "option": {**geom["option"], **shifted}}


def add_noise_to_sino(sinogram_in: Array | int, I0: float, seed: int | None = None) -> Array:
    """Add the noise of ``I0`` photons a ray, the largest value counting as an attenuation of 1.

    Given an id, the object is overwritten too. Without a seed, NumPy's global generator is used.

    See ASTRA's documentation of ``astra.add_noise_to_sino``.
    """
    clean = sinogram_in if isinstance(sinogram_in, np.ndarray) else data2d.get(sinogram_in)
    poisson = (np.random if seed is None else np.random.RandomState(seed)).poisson
    peak = clean.max()
    expected = I0 * np.exp(-(clean / peak))
    noisy = -peak * np.log(poisson(expected).astype(expected.dtype) / I0)
    if not isinstance(sinogram_in, np.ndarray):
        data2d.store(sinogram_in, noisy)
    return noisy
