"""From a patient's coordinates to the order of fastel's images."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError
from fastel._io.found import Map
from fastel._io.stored import Voxel

# Where slices, rows and columns lead in DICOM's (left, back, head): an image is seen from the feet.
_DIRECTIONS = np.array([[0, 0, -1], [0, 1, 0], [1, 0, 0]])
_ALIGNED = np.cos(np.deg2rad(2))  # a tilt of 2 degrees moves a body's edge by about a voxel


def as_stored(path: Path, values: Array, voxel: Voxel | None) -> Map:
    """A map whose file does not say how it lies."""
    note = "the map has no orientation, and is taken as stored"
    return Map(values, voxel, files=(path,), notes=(note,))


def in_image_order(path: Path, values: Array, steps: Array) -> Map:
    """Turn a map whose axis `i` advances by the vector ``steps[i]``, in mm."""
    sides = np.linalg.norm(steps, axis=1)
    if not (np.isfinite(sides).all() and sides.all()):
        raise ScanError(f"{path} gives its voxels no size")
    cosines = _DIRECTIONS @ (steps / sides[:, None]).T
    axes = np.abs(cosines).argmax(axis=1)
    along = cosines[range(3), axes]
    if (np.abs(along) < _ALIGNED).any():
        raise ScanError(f"{path} is oblique: resample it along the patient's axes")
    turned = np.flip(values.transpose(axes), tuple(np.flatnonzero(along < 0).tolist()))
    z, y, x = sides[axes].tolist()
    return Map(turned, (z, y, x), files=(path,))
