"""A scan whose rays cross the slices: its options, and the projector of its volume.

A cone, a tilted stage, a helix and stacked parts all become vectors. Slice ``k`` lies where the
(binned) detector row ``k`` meets the axis, as in a stack of fans; a scan that travels adds slices.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.angles import is_full_turn
from fastel._geometry.planar import binned_index
from fastel._geometry.spatial import ConeVectors, Geometry3D, ParallelVectors3D
from fastel._io import MILLIMETRES
from fastel._io.errors import NeedsOption, ScanError
from fastel._pipeline import messages
from fastel._pipeline.request import Prepared, Request
from fastel._pipeline.transmission import coverage
from fastel._pipeline.transmission.parts import Joined
from fastel._pipeline.transmission.pose import is_helical, mid_plane, stage_of, stated_row
from fastel._pipeline.transmission.scan import Transmission
from fastel._projectors import Projector, system_of
from fastel._projectors.cone.coverage import extent, heights_seen, places
from fastel._projectors.cone.views import Views
from fastel._projectors.cone.volumetric import natural_grid
from fastel._projectors.protocol import Divisible
from fastel._spelling import option
from fastel._volume.methods import HALO
from fastel.preprocess._coarse import field_width

_STEEPEST = 10  # heights of the detector that a helix may travel in a turn


def with_orbit(request: Request) -> Request:
    """The request with the user's lean and pitch in the place of the header's."""
    options, scan, setup = request.options, request.scan, request.scan.setup
    if options.lamino_angle is not None:
        setup = replace(setup, tilt=math.radians(options.lamino_angle))
    if options.helical_pitch is not None:
        if setup.parts:
            raise ScanError(f"the scan is stacked, so {option('helical_pitch')} cannot apply")
        near, far = request.fan or (1.0, 0.0)
        high = scan.projections.shape[1] * request.row_pitch * near / (near + far)
        unit = options.unit or "mm"
        pitch = options.helical_pitch * MILLIMETRES[unit] / MILLIMETRES[scan.unit or unit]
        if abs(pitch) > _STEEPEST * high:
            raise ScanError(
                f"{option('helical_pitch', options.helical_pitch)} is far more than the detector "
                f"sees of the axis, which is {high:g}: give all lengths in the same unit"
            )
        turns = np.abs(np.unwrap(request.angles) - request.angles[0]) / math.tau
        setup = replace(setup, heights=pitch * turns if pitch else None)
    return replace(request, scan=replace(scan, setup=setup))


def crosses_slices(request: Request) -> bool:
    """Whether the axis leans or the scan travels, so that even parallel rays cross slices."""
    setup = with_orbit(request).scan.setup
    return bool(setup.tilt) or setup.heights is not None


def check_cone(request: Request) -> None:
    """Refuse what a scan that is solved as one volume cannot do."""
    scan, options = request.scan, request.options
    if scan.setup.vectors is None:
        cone = scan.setup.cone if options.cone is None else options.cone
        if cone and request.fan is None:
            raise NeedsOption(
                f"a cone beam needs {option('source_origin')} and {option('origin_detector')}"
            )
        if request.fan and options.cone is False:
            raise ScanError(
                f"the axis leans or the scan travels along it, so rows are not flat fans: leave "
                f"out {option('cone', False)}, or give {option('lamino_angle', 0)} and "
                f"{option('helical_pitch', 0)}"
            )
        if request.fan and scan.pixel_size is None and scan.setup.cone:
            raise NeedsOption(
                f"the header gives no size of the pixels: give {option('pixel_size')}"
            )
    elif options.center is not None:
        raise ScanError(f"the vectors place the axis, so {option('center')} cannot apply")
    if scan.setup.vectors is not None or (scan.setup.heights is not None and not scan.setup.parts):
        refuse_planar_steps(request)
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


def refuse_planar_steps(request: Request) -> None:
    """Refuse the steps that need a slice of their own, as no row of this detector is one."""
    for name, value in ("align", True), ("beam_hardening", "auto"):
        if getattr(request.options, name) == value:
            raise ScanError(
                f"{option(name, value)} needs a circular orbit whose plane meets the detector"
            )


def check_fans(request: Request) -> None:
    """Say so if rows that are taken as flat fans are too far from the mid-plane for that."""
    if not request.fan:
        return
    if request.scan.setup.cone and request.scan.pixel_size is None:
        raise NeedsOption(f"the header gives no size of the pixels: give {option('pixel_size')}")
    slant = request.scan.setup.stage_offset / request.fan[0]
    half = request.scan.projections.shape[2] / 2
    if abs(slant) * half**2 * (request.scan.pixel_size or 1.0) / sum(request.fan) > 0.5:
        raise ScanError(
            f"the turntable stands to one side, which flat fans cannot describe: leave out "
            f"{option('cone', False)}"
        )
    if (rise := ray_rise(request, request.rows(), stated_row(request))) > 1:
        notes = request.report.doubted if request.options.cone is None else request.report.assumed
        notes.append(messages.FLAT_FANS.text(slices=rise))


def ray_rise(request: Request, rows: Array, center_row: float) -> float:
    """The most slices by which the rays of (slices, binned) rows rise between axis and rim."""
    width = request.scan.projections.shape[2] * (request.scan.pixel_size or 1.0)
    height = np.abs(rows.mean(axis=1) - center_row).max() / rows.shape[1]
    return float(height * width / 2 / sum(request.fan or ()))


def is_flat(scan: Transmission, rows: Array) -> bool:
    """Whether the rays of these rows stay within a slice, as all do unless it is a cone."""
    if scan.axis.center_row is None:
        return True
    row = mid_plane(scan, scan.axis)
    return row is not None and (not scan.request.fan or ray_rise(scan.request, rows, row) <= 1)


def listed_vectors(request: Request) -> Geometry3D:
    """The geometry of all stored views and pixels, from a table of vectors."""
    vectors, cone = request.scan.setup.vectors, request.options.cone
    assert vectors is not None
    if cone is None:
        cone = not np.allclose(np.linalg.norm(vectors[:, :3], axis=1), 1, atol=1e-3)
        if not cone:
            messages.PARALLEL_VECTORS.tell(request.report)
    rows, columns = request.scan.projections.shape[1:]
    geometry = (ConeVectors if cone else ParallelVectors3D)(vectors, (rows, columns))
    views = Views.of(geometry)
    if cone and np.linalg.norm(vectors[:, :3], axis=1).min() < views.pitches()[1] * columns / 2:
        raise ScanError(
            f"the vectors put the source inside the volume: if they start with the direction of "
            f"parallel rays, give {option('cone', False)}"
        )
    return geometry


def cone_volume(
    request: Request, parts: list[Transmission], lead: Transmission, listed: Geometry3D | None
) -> tuple[Prepared, Array | None]:
    """The volume that was asked for, and the rows of its middle slice if that is nearly a fan."""
    rows = lead.request.binned_rows()

    def geometry(part: Transmission, views: Array) -> Views:
        if listed is not None:
            return Views.of(listed._subset(views)._merged(rows.shape[1], request.options.bin))
        return Views.of(stage_of(part, views).binned(rows.shape[1], 1).geometry())

    every = [geometry(part, part.views) for part in parts]
    grid = _ConeGrid.of(parts, lead) if listed is None else _ConeGrid.around(every[0], request)
    _check_coverage(request, parts, lead, every, grid)
    slices = _asked(request, grid.count, rows.shape[1])
    near = grid.heights[max(0, slices.start - HALO) : slices.stop + HALO]
    if len(parts) > 1:  # a part counts up to where the next one does, though there may be a gap
        ends = np.array([heights_seen(views)[0] for views in every])
        away = np.maximum(ends[:, :1] - near, near - ends[:, 1:])
        needed = (away <= np.maximum(away.min(axis=0), 0) + 2 * grid.voxel[0]).any(axis=1)
        parts = [part for part, kept in zip(parts, needed, strict=True) if kept]
    views = _end_to_end([geometry(part, part.final_views) for part in parts])
    used = grid.rows_for(views, slices)
    sources = [part.source(rows[used.start : used.stop]) for part in parts]
    tall = np.arange(slices.start * rows.shape[1], slices.stop * rows.shape[1])
    prepared = Prepared(
        source=sources[0] if len(sources) == 1 else Joined(tuple(sources)),
        projector=grid.projector(views, slices, used, request.options.kernel),
        geometry=f"{_name(lead, len(every), views.divergent)}, {len(views)} views",
        data=lead.data,
        center=lead.detector.column(lead.axis.center),
        rows=tall.reshape(len(slices), -1),
        slice_spacing=grid.voxel[0],
        steps=sources[0].steps(),
        # A plate seldom ends with the image, and parallel rays give no mid-plane that would tell.
        margin=grid.side // 4 if lead.request.scan.setup.tilt and not views.divergent else None,
    )
    stage = stage_of(lead, lead.views) if listed is None else None
    if stage is None or stage.tilt or stage.slant or grid.count > len(rows):
        return prepared, None
    middle = rows[[slices[len(slices) // 2]]]
    return prepared, middle if is_flat(lead, middle) else None


def _name(scan: Transmission, parts: int, divergent: bool) -> str:
    setup = scan.request.scan.setup
    words = {
        "cone beam" if divergent else "parallel beam": True,
        "from vectors": setup.vectors is not None,
        "laminography": bool(setup.tilt),
        "helical": is_helical(scan),
        f"{parts} stacked parts": parts > 1,
    }
    return ", ".join(word for word, applies in words.items() if applies)


def _asked(request: Request, count: int, down: int) -> range:
    """The slices, which `slices` counts in stored rows as if the detector were as tall as all."""
    total = max(count * down, request.scan.projections.shape[1])
    start, stop, _ = (request.options.slices or slice(None)).indices(total)
    if start >= stop:
        raise ScanError(f"{option('slices')} selects nothing: the scan has rows 0 to {total - 1}")
    first = min(start // down, count - 1)
    return range(first, min(first + max(1, (stop - start) // down), count))


def _end_to_end(parts: list[Views]) -> Views:
    return replace(parts[0], vectors=np.concatenate([part.vectors for part in parts]))


def _check_coverage(
    request: Request,
    parts: list[Transmission],
    lead: Transmission,
    every: list[Views],
    grid: _ConeGrid,
) -> None:
    own = every[[part is lead for part in parts].index(True)]
    if grid.count > own.shape[0]:
        radius = min(extent(own)[0], grid.side * grid.voxel[1] / 2)
        coverage.check_slices(request.report, _end_to_end(every), grid.heights, radius)
    # The slice that the most views see, which for a circle is the nearest to its plane.
    on_axis = np.outer(grid.heights, [0, 0, 1])
    counts = places(own[:: -(-len(own) // 256)], on_axis)[2].sum(axis=0)
    best = np.flatnonzero(counts >= 0.9 * counts.max())
    if not is_helical(lead) and mid_plane(lead, lead.axis) is not None:
        scan = replace(lead, request=replace(lead.request, report=request.report))
        height = grid.heights[best[len(best) // 2]]
        coverage.check_plane(scan, own, height, grid.side, grid.voxel[1])
    elif tilt := abs(math.degrees(lead.request.scan.setup.tilt)):
        request.report.facts["coverage"] = (
            f"frequencies within {tilt:g} degrees of the axis are missing, which blurs along it"
        )


@dataclass(frozen=True)
class _ConeGrid:
    """Slices along z, about which each is centred."""

    bottom: float  # the height of the first
    count: int
    side: int
    voxel: tuple[float, ...]

    @classmethod
    def of(cls, parts: list[Transmission], lead: Transmission) -> _ConeGrid:
        """A slice for each row of the binned detector, and for as far as the scan travels."""
        request, axis = lead.request, lead.axis
        assert axis.center_row is not None
        (count, down), (near, far) = request.binned_rows().shape, request.fan or (1.0, 0.0)
        height, width = (
            length * near / (near + far)
            for length in (request.row_pitch * down, lead.detector.spacing)
        )
        travel = np.concatenate([stage_of(part, part.views).heights for part in parts])
        return cls(
            travel.min() - binned_index(axis.center_row, down) * height,
            count + round(np.ptp(travel) / height),
            request.options.size or max(field_width(part.final_geometry) for part in parts),
            (height, width, width),
        )

    @classmethod
    def around(cls, views: Views, request: Request) -> _ConeGrid:
        """For any vectors: about the origin, unless they look mostly beside it."""
        natural, radius = natural_grid(views), extent(views)[0]
        _, low, high = extent(replace(views, shape=(1, 1)))  # of the detector's middle
        (count, side, _), (height, width, _) = natural.shape, natural.size
        middle = (low + high) / 2 if abs(low + high) > count * height / 4 else 0.0
        turns = is_full_turn(np.arctan2(views.parts[0, :, 1], views.parts[0, :, 0]))
        if turns and 1.1 * side < 2 * radius / width < 2 * side:  # an offset detector
            side = 2 * math.ceil(radius / width)
        bottom = middle - (count - 1) / 2 * height
        request.report.measured["first_slice_z"] = round(bottom, 9)
        return cls(bottom, count, request.options.size or side, natural.size)

    @property
    def heights(self) -> Array:
        return self.bottom + np.arange(self.count) * self.voxel[0]

    def projector(
        self, views: Views, slices: range, rows: range, kernel: str = "linear"
    ) -> Projector:
        """That of some slices, as some rows see them."""
        height = self.bottom + (slices[0] + slices[-1]) / 2 * self.voxel[0]
        # An image is centred on the origin, so the scan moves.
        part = views.cropped(rows, range(views.shape[1])).seen_from(np.array([0, 0, height]))
        kind = ConeVectors if views.divergent else ParallelVectors3D
        geometry = kind(part.vectors.reshape(-1, 12), (len(rows), views.shape[1]))
        return Projector(geometry, (len(slices), self.side, self.side), self.voxel, kernel)

    def rows_for(self, views: Views, slices: range) -> range:
        """The rows that give some slices as they are in the whole volume."""
        every, rows = range(self.count), range(views.shape[0])
        around = every[max(0, slices.start - HALO) : slices.stop + HALO]
        system = system_of(self.projector(views, every, rows))
        assert isinstance(system, Divisible)
        return rows if around == every else system.rows_of(around)
