"""A scan's geometry from a table of vectors, in ASTRA's twelve columns."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._io.errors import ScanError, option
from fastel._io.read.formats import format_of, open_any
from fastel._io.read.found import PROJECTION, Found, Listed
from fastel._io.read.text import TextTable, is_number, read_text
from fastel._io.scan import PathLike, Setup


def use_vectors(found: Found, given: ArrayLike | PathLike) -> Listed:
    """Put them in the place of the file's geometry, and return the angles that order the views."""
    vectors, origin = _table(found, given)
    if vectors.ndim != 2 or vectors.shape[1] != 12 or not np.isfinite(vectors).all():
        raise ScanError(
            f"{option('vectors')} needs 12 finite numbers for each view, but {origin} has shape "
            f"{vectors.shape}{'' if np.isfinite(vectors).all() else ', with NaN or infinity'}"
        )
    counts = found.data.shape
    if found.keys is not None:
        counts = (int(np.count_nonzero(found.keys == PROJECTION)),)
        vectors = vectors[found.keys == PROJECTION] if len(vectors) == len(found.keys) else vectors
    if len(vectors) not in counts:
        raise ScanError(
            f"{origin} has vectors for {len(vectors)} views, but the scan has shape "
            f"{found.data.shape}"
        )
    found.setup = Setup(
        open_beam=found.setup.open_beam,
        emission=found.setup.emission,
        windows=found.setup.windows,
        vectors=vectors,
    )
    found.unit = None  # theirs is the one that the user names
    found.pixel_size = float(np.median(np.linalg.norm(vectors[:, 6:9], axis=1)))
    found.notes.append(f"the geometry is that of the vectors in {origin}")
    angles = np.unwrap(np.arctan2(vectors[:, 0], -vectors[:, 1]))
    if np.ptp(angles) == 0:  # an orbit that does not go around z
        angles = np.linspace(0, 1, len(vectors))
    return Listed(angles, origin, "radians", certain=True)


def _table(found: Found, given: ArrayLike | PathLike) -> tuple[Array, str]:
    if not isinstance(given, str | os.PathLike):
        return np.array(_checks.numeric("vectors", given), float), "the array given"
    item = found.catalogue and found.catalogue.get(os.fspath(given))
    if not item:
        path = Path(given).expanduser().absolute()
        if not path.is_file():
            raise FileNotFoundError(f"vectors: {given} is no file, and no dataset of the scan")
        if format_of(path) is None:
            found.files.append(path)
            return _from_text(path), path.name
        item = open_any(path).data
    found.files += item.verify()
    item.check_numeric()
    return item.whole().astype(float), item.name


def _from_text(path: Path) -> Array:
    table = TextTable.of(path, read_text(path))
    for (number, line), row in zip(table.lines, table.rows, strict=True):
        if not all(map(is_number, row)):
            raise ScanError(f"line {number} of {path}: {line[:40]!r} is not a row of numbers")
    return np.column_stack([table.numbers(at) for at in range(len(table.rows[0]))])
