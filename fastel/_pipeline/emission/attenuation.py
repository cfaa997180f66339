"""The attenuation map of an emission scan, on the image's grid."""

from __future__ import annotations

import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastel import _checks
from fastel._checks import Array
from fastel._io import MILLIMETRES, read_map
from fastel._io.errors import NeedsOption, ScanError
from fastel._io.read.found import AttenuationMap
from fastel._pipeline.emission.counts import TermReader
from fastel._pipeline.request import Request
from fastel._projectors import Projector
from fastel._projectors.linear import pixel_width
from fastel._solvers.fbp import fbp
from fastel._spelling import option
from fastel.preprocess._attenuation import outline, regridded, tissue_value, water
from fastel.preprocess._emission import Terms

_LIKE_TISSUE = 2.5  # a body's typical value is within this factor of water's
_UNCOVERED = 0.02  # of the counts, in slices that the map leaves empty


@dataclass(frozen=True)
class Attenuation:
    """Coefficients per unit of the scan, as (slices, rows, columns)."""

    values: Array
    uniform: float | None  # the one value inside the outline; None for a user's map
    widest: Array | None = None  # all slices of a uniform map, laid over each other
    files: tuple[Path, ...] = ()

    def describe(self, unit: str | None) -> str:
        """Where it came from, for the report. A file's name may be a patient's, and is left out."""
        if self.uniform is None:
            return "attenuation from the given map"
        return f"uniform attenuation of {self.uniform:.3g}/{unit} inside the activity's outline"


def attenuation_of(
    request: Request,
    given: object,
    energy: float,
    reader: TermReader,
    A: Projector,
    corrected: Callable[[Terms, Array], Array],
) -> Attenuation | None:
    """What the ``attenuation`` option stands for.

    ``A`` is one slice's plain projector, and ``corrected`` gives a quick image through a map.
    """
    if given is None or (isinstance(given, numbers.Real) and given == 0):
        return None
    scan = request.scan
    if scan.unit is None:
        raise NeedsOption(f"attenuation needs the size of the pixels: give {option('pixel_size')}")
    expected = water(energy) * MILLIMETRES[scan.unit]
    if isinstance(given, numbers.Real):
        value = _checks.number(option("attenuation"), given, minimum=0)
        if value > _LIKE_TISSUE * expected:
            raise ScanError(
                f"{option('attenuation', value)} is far denser than tissue: it must be per "
                f"{scan.unit}, in which water has {expected:.2g}"
            )
        # From every row, so that the outline is the same whichever slices are asked for.
        terms = reader.read(request.thinned, np.arange(scan.projections.shape[1])[:, None])
        inside = outline(fbp(terms.corrected(), A, filter="hann"))
        # Without correction the rim is bright and spreads outwards, so that was a first guess.
        mu = value * outline(corrected(terms, value * inside))
        return Attenuation(mu[request.rows()].mean(axis=1), value, mu.max(axis=0))
    found = read_map(given) if isinstance(given, str | os.PathLike) else _as_map(given)
    request.report.assumed.extend(found.notes)
    values = _resampled(request, found, A) * _unit_factor(request, found, expected)
    return Attenuation(values[request.rows()].mean(axis=1), None, files=found.files)


def check_coverage(request: Request, mu: Array, counts: Array) -> None:
    """Warn of a map that ends before the activity does."""
    bare = counts[~mu.any(axis=(1, 2))].sum() / max(counts.sum(), 1)
    if bare > _UNCOVERED:
        request.report.doubted.append(
            f"the attenuation map is empty in slices that hold {bare:.0%} of the counts, so they "
            f"are not corrected: it must cover the scan, and share its middle"
        )


def _as_map(given: object) -> AttenuationMap:
    values = _checks.real_array("attenuation", given, np.float32)
    if values.ndim not in (2, 3):
        raise ScanError(f"attenuation has shape {values.shape}, but a map has two or three axes")
    return AttenuationMap(values.reshape(-1, *values.shape[-2:]))


def _unit_factor(request: Request, found: AttenuationMap, expected: float) -> float:
    """What brings the map's values to the scan's unit: as its file says, or as its values show."""
    unit, values = str(request.scan.unit), found.values
    if not (values > 0).any():
        raise ScanError("the attenuation map has no value above zero")
    tissue = tissue_value(values)
    for per in (found.per,) if found.per else (unit, "mm", "cm"):
        factor = MILLIMETRES[unit] / MILLIMETRES[per]
        if abs(np.log(tissue * factor / expected)) < np.log(_LIKE_TISSUE):
            if not found.per:
                request.report.assumed.append(f"the attenuation map is per {per}, by its values")
            return factor
    per = found.per or unit
    raise ScanError(
        f"the attenuation map's typical value is {tissue:.3g}, but water has "
        f"{expected * MILLIMETRES[per] / MILLIMETRES[unit]:.2g} per {per}: it must hold linear "
        f"coefficients at the photons' energy"
    )


def _resampled(request: Request, found: AttenuationMap, A: Projector) -> Array:
    """The map on the image's pixels and the detector's rows. The two share their middle."""
    scan, values = request.scan, np.maximum(found.values, 0)
    _, n_rows, n_columns = scan.projections.shape
    size = pixel_width(A)
    pixel = scan.pixel_size or size / request.options.bin
    pitch = scan.setup.row_pitch or pixel
    if found.voxel is not None:
        voxel = np.divide(found.voxel, MILLIMETRES[str(scan.unit)])
    else:
        widths = {(n_columns, n_columns): pixel, A.image_shape: size}
        if values.shape[1:] not in widths or len(values) not in (1, n_rows):
            raise ScanError(
                f"the attenuation map has shape {values.shape} and no voxel size, so it must be "
                f"on the image's grid, {(n_rows, *A.image_shape)}"
            )
        voxel = np.array([pitch, widths[values.shape[1:]], widths[values.shape[1:]]])
    if len(values) == 1:  # one slice serves them all
        voxel[0] = n_rows * pitch
    return regridded(values, voxel / [pitch, size, size], (n_rows, *A.image_shape))
