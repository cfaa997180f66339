"""Cone-beam scans: the corrections of any transmission scan, and a projector of the volume.

The cone's mid-plane is a fan, so that is where the data are checked. Slice ``k`` lies where the
(binned) detector row ``k`` meets the axis, as in a stack of fans.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.spatial import ConeBeam, ConeVectors
from fastel._io.errors import NeedsOption, ScanError
from fastel._pipeline.checks.review import review
from fastel._pipeline.cone.axis import ConeAxis, find_axis, stated_row
from fastel._pipeline.detector import field_width
from fastel._pipeline.request import Prepared, Request
from fastel._pipeline.transmission.alignment import aligned
from fastel._pipeline.transmission.axis import Axis
from fastel._pipeline.transmission.hardening import with_hardening
from fastel._pipeline.transmission.recipe import Roll
from fastel._pipeline.transmission.scan import Transmission
from fastel._pipeline.transmission.slices import checked, with_exterior
from fastel._projectors import Projector, system_of
from fastel._spelling import option
from fastel._volume.methods import HALO
from fastel._volume.slabs import Divisible


def prepare_cone(request: Request) -> Prepared | None:
    """Find a cone's axis, and set up its volume. None for any other scan."""
    options = request.options
    if not (request.scan.setup.cone if options.cone is None else options.cone):
        _check_fans(request)
        return None
    _check_cone(request)
    scan = Transmission.of(request)
    scan.detector.geometry(scan.angles)  # refuses lengths in different units
    axis = find_axis(scan)
    _report(request, axis)
    scan, center = _corrected(scan, axis)

    fan = scan.detector.geometry(scan.final_angles, center)
    volume = _Volume.of(scan, replace(axis, center=center), options.size or field_width(fan))
    slices, rows = _slices(request), _binned_rows(request)
    used = volume.rows_for(slices)
    source, exterior = scan.source(rows[used.start : used.stop], center), scan.recipe.exterior
    prepared = Prepared(
        source=source,
        projector=volume.projector(slices, used, options.kernel),
        geometry=f"cone beam, {fan.n_views} views",
        data=scan.data,
        center=scan.detector.column(center),
        rows=rows[slices.start : slices.stop],
        slice_spacing=volume.voxel[0],
        steps=source.steps(),
        signed=scan.signed,
        margin=None if exterior is None else max(0, math.ceil(exterior.radius - volume.side / 2)),
    )
    middle = rows[[slices[len(slices) // 2]]]
    if _stray(request, middle, axis.center_row) > 1:
        return prepared

    @functools.cache
    def plane() -> tuple[Array, Projector]:
        return scan.source(middle, center).read(0, 1)[0][0], Projector(fan, volume.side)

    return replace(
        prepared, plane=plane, review=lambda done: review(request, plane()[0], fan, done.image)
    )


def _check_cone(request: Request) -> None:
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


def _check_fans(request: Request) -> None:
    """Say so if rows that are taken as flat fans are too far from the mid-plane for that."""
    if request.fan and (stray := _stray(request, request.rows(), stated_row(request))) > 1:
        notes = request.report.doubted if request.options.cone is None else request.report.assumed
        notes.append(
            f"each row is taken as a flat fan, but in a cone the outer rays stray by {stray:.1f} "
            f"slices, which blurs all but the middle ones: give {option('cone', True)}"
        )


def _stray(request: Request, rows: Array, center_row: float) -> float:
    """The most slices by which the rays of (slices, binned) rows rise between axis and rim."""
    width = request.scan.projections.shape[2] * (request.scan.pixel_size or 1.0)
    height = np.abs(rows.mean(axis=1) - center_row).max() / rows.shape[1]
    return float(height * width / 2 / sum(request.fan or ()))


def _report(request: Request, axis: ConeAxis) -> None:
    options, report = request.options, request.report
    degrees = round(math.degrees(axis.roll), 6)
    origin = "assumed" if request.scan.setup.center_row is None else "from the header"
    if options.center_row is not None or axis.center_row != stated_row(request):
        origin = "found" if options.center_row is None else "given"
    report.measured |= {"center_row": axis.center_row, "roll": degrees, "sense": axis.sense}
    report.facts |= {
        "mid-plane": f"row {axis.center_row:.2f} ({origin})",
        "roll": f"{degrees:.3f} degrees" + ("" if options.roll is None else " (given)"),
        "rotation": "as the angles say" if axis.sense > 0 else "reversed",
    }


@dataclass(frozen=True)
class _AtMidPlane(Request):
    """A request whose only sample slice is the one nearest to the mid-plane."""

    center_row: float

    def sample_rows(self) -> Array:
        rows = _binned_rows(self)
        return rows[[np.abs(rows.mean(axis=1) - self.center_row).argmin()]]


def _corrected(scan: Transmission, axis: ConeAxis) -> tuple[Transmission, float]:
    """The scan with its true angles and the corrections that need a geometry, and its center."""
    request, recipe, center = scan.request, scan.recipe, axis.center
    angles, known = axis.sense * request.angles, (request.scan, request.options, request.report)
    scan = replace(scan, request=_AtMidPlane(*known, angles, request.views, axis.center_row))
    # Turning the frames once is far cheaper than a projector for a rolled detector.
    if axis.roll and request.scan.setup.row_pitch is None:
        pivot = axis.center_row, scan.detector.column(center)
        recipe = replace(recipe, roll=Roll(math.tan(axis.roll), *pivot))
    scan = scan.moved(recipe)
    if request.options.align:
        scan, center = aligned(scan, center)
    if _stray(request, scan.request.sample_rows(), axis.center_row) <= 1:
        found = checked(Axis(scan, center, []), lambda fewer: Axis(fewer, center, []))
        request.report.doubted.extend(found.doubts + found.scan.gap())
        scan = found.scan
    if scan.request.options.beam_hardening == "auto":
        scan = with_hardening(scan, scan.sample, scan.detector.geometry(scan.angles, center))
    return with_exterior(scan, center), center


def _binned_rows(request: Request) -> Array:
    """The stored rows in each binned one."""
    count = request.scan.projections.shape[1]
    down = min(request.options.bin, count)
    return np.arange(count // down * down).reshape(-1, down)


def _slices(request: Request) -> range:
    """The slices at the detector rows which were asked for."""
    asked, (count, down) = request.rows(), _binned_rows(request).shape
    first = min(int(asked[0, 0]) // down, count - 1)
    return range(first, min(first + len(asked), count))


@dataclass(frozen=True)
class _Volume:
    """The whole binned detector, and a grid with a slice for each of its rows."""

    geometry: ConeBeam
    voxel: tuple[float, float, float]
    side: int

    @classmethod
    def of(cls, scan: Transmission, axis: ConeAxis, side: int) -> _Volume:
        request, detector = scan.request, scan.detector
        assert request.fan is not None
        (count, down), (near, far) = _binned_rows(request).shape, request.fan
        height, width = request.row_pitch * down, detector.spacing
        turned = scan.recipe.roll is not None
        shrink = math.cos(axis.roll) if turned else 1.0  # what turning a frame does to its height
        geometry = ConeBeam(
            detector.geometry(scan.final_angles).angles,
            (count, detector.count),
            near,
            far,
            (height / shrink, width),
            axis.center,
            (axis.center_row + 0.5) / down - 0.5,
            0.0 if turned else axis.roll,
        )
        height, width = (length * near / (near + far) for length in (height, width))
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
