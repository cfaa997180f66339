"""What a cone beam has of its own: its options, and the projector of its volume.

Slice ``k`` lies where the (binned) detector row ``k`` meets the axis, as in a stack of fans.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import binned_index
from fastel._geometry.spatial import ConeBeam, ConeVectors
from fastel._io.errors import NeedsOption, ScanError
from fastel._pipeline import messages
from fastel._pipeline.request import Prepared, Request
from fastel._pipeline.transmission.axis import stated_row
from fastel._pipeline.transmission.scan import Transmission
from fastel._projectors import Projector, system_of
from fastel._spelling import option
from fastel._volume.methods import HALO
from fastel._volume.slabs import Divisible
from fastel.preprocess._coarse import field_width


def check_cone(request: Request) -> None:
    """Refuse what a cone beam cannot do."""
    scan, options = request.scan, request.options
    if request.fan is None:
        raise NeedsOption(
            f"a cone beam needs {option('source_origin')} and {option('origin_detector')}"
        )
    if options.data == "emission" or options.noise_model == "poisson" or scan.setup.emission:
        raise ScanError("a cone beam is for transmission scans, not for emission counts or MLEM")
    if options.slices is not None and (options.slices.step or 1) > 1:
        raise ScanError(
            f"a cone's slices share their rays, so {option('slices')} takes no step: "
            f"for a quick look use {option('bin')}"
        )
    n_rows = scan.projections.shape[1]
    if options.center_row is not None and not -n_rows <= options.center_row < 2 * n_rows:
        raise ScanError(
            f"{option('center_row', options.center_row)} is far off the detector of {n_rows} rows"
        )


def check_fans(request: Request) -> None:
    """Say so if rows that are taken as flat fans are too far from the mid-plane for that."""
    if request.fan and (rise := ray_rise(request, request.rows(), stated_row(request))) > 1:
        notes = request.report.doubted if request.options.cone is None else request.report.assumed
        notes.append(messages.FLAT_FANS.text(slices=rise))


def ray_rise(request: Request, rows: Array, center_row: float) -> float:
    """The most slices by which the rays of (slices, binned) rows rise between axis and rim."""
    width = request.scan.projections.shape[2] * (request.scan.pixel_size or 1.0)
    height = np.abs(rows.mean(axis=1) - center_row).max() / rows.shape[1]
    return float(height * width / 2 / sum(request.fan or ()))


def cone_volume(scan: Transmission) -> tuple[Prepared, Array | None]:
    """The volume that was asked for, and the rows of its middle slice if that is nearly a fan."""
    request, grid = scan.request, _ConeGrid.of(scan)
    rows, asked = request.binned_rows(), request.rows()
    first = min(int(asked[0, 0]) // rows.shape[1], len(rows) - 1)
    slices = range(first, min(first + len(asked), len(rows)))
    used = grid.rows_for(slices)
    source = scan.source(rows[used.start : used.stop])
    prepared = Prepared(
        source=source,
        projector=grid.projector(slices, used, request.options.kernel),
        geometry=f"cone beam, {len(scan.final_views)} views",
        data=scan.data,
        center=scan.detector.column(scan.axis.center),
        rows=rows[slices.start : slices.stop],
        slice_spacing=grid.voxel[0],
        steps=source.steps(),
    )
    middle = rows[[slices[len(slices) // 2]]]
    return prepared, middle if is_flat(scan, middle) else None


def is_flat(scan: Transmission, rows: Array) -> bool:
    """Whether the rays of these rows stay within a slice, as all do unless it is a cone."""
    return scan.axis.center_row is None or ray_rise(scan.request, rows, scan.axis.center_row) <= 1


@dataclass(frozen=True)
class _ConeGrid:
    """The whole binned detector, and a grid with a slice for each of its rows."""

    geometry: ConeBeam
    voxel: tuple[float, float, float]
    side: int

    @classmethod
    def of(cls, scan: Transmission) -> _ConeGrid:
        request, detector, axis = scan.request, scan.detector, scan.axis
        assert request.fan is not None and axis.center_row is not None
        (count, down), (near, far) = request.binned_rows().shape, request.fan
        height, width = request.row_pitch * down, detector.spacing
        turned = scan.recipe.roll is not None
        shrink = math.cos(axis.roll) if turned else 1.0  # what turning a frame does to its height
        geometry = ConeBeam(
            scan.final_geometry.angles,
            (count, detector.count),
            near,
            far,
            (height / shrink, width),
            axis.center,
            binned_index(axis.center_row, down),
            0.0 if turned else axis.roll,
        )
        height, width = (length * near / (near + far) for length in (height, width))
        side = request.options.size or field_width(scan.final_geometry)
        return cls(geometry, (height, width, width), side)

    def projector(self, slices: range, rows: range, kernel: str = "linear") -> Projector:
        """That of some slices, as some rows see them."""
        whole = self.geometry
        shape = len(rows), whole.detector_shape[1]
        part = replace(whole, detector_shape=shape, center_row=whole.center_row - rows.start)
        height = ((slices[0] + slices[-1]) / 2 - whole.center_row) * self.voxel[0]
        vectors = part.vectors.copy()
        vectors[:, [2, 5]] -= height  # an image is centred on the origin, so the scan moves
        geometry = ConeVectors(vectors, shape) if height else part
        return Projector(geometry, (len(slices), self.side, self.side), self.voxel, kernel)

    def rows_for(self, slices: range) -> range:
        """The rows that give some slices as they are in the whole volume."""
        every = range(self.geometry.detector_shape[0])
        around = every[max(0, slices.start - HALO) : slices.stop + HALO]
        system = system_of(self.projector(every, every))
        assert isinstance(system, Divisible)
        return every if around == every else system.rows_of(around)
