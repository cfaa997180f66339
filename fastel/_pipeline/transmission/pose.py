"""The pose of the axis in a scan whose rays cross the slices.

What the user gives is kept, but for the signs of a lean and a travel. Vendors do not document their
signs, so the data choose among a header's values, and replace those that they contradict.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._geometry.angles import is_full_turn
from fastel._geometry.planar import binned_index, unbinned_index
from fastel._geometry.spatial import Geometry3D
from fastel._geometry.stage import Stage, square_on
from fastel._pipeline import messages
from fastel._pipeline.request import Request
from fastel._pipeline.transmission.axis import place_axis, rolled
from fastel._pipeline.transmission.scan import Transmission
from fastel.preprocess._axis import reprojection
from fastel.preprocess._axis.estimate import UNSEEN, AxisEstimate, signed, supported
from fastel.preprocess._axis.opposite_rays import RowBand, align
from fastel.preprocess._axis.policy import decide
from fastel.preprocess._bins import shifted
from fastel.preprocess._frames import bin_pixels

# A cone's band about the mid-plane is binned and thinned to at most this, which still places the
# axis to a tenth of a pixel on a detector of 2048.
_ROWS, _VIEWS, _BINS = 32, 240, 512
_FINE = 128  # a wider detector is binned at least by two, so that the band is small beside a slab
_HEIGHT = 0.25  # of the detector's width: enough to show a roll, and near enough to the mid-plane
_MOVES = 2  # of the band, as it shows a mid-plane far from its own middle only roughly
_LEAST_ROLL = 0.25  # bins at the detector's ends: less is not worth interpolating for
_HARMLESS = 0.1  # bins by which leaving out a lean or a slant may move a point
_FITTED = 64  # views in each turn that a volume is fitted to
_TURNS = 2.5  # of a helix, at the most views
_FIT_ERROR = 0.05  # of a fitted bin


def stated_row(request: Request) -> float:
    """The stored row of the mid-plane: as given, as the header has it, or the middle."""
    middle = (request.scan.projections.shape[1] - 1) / 2
    rows = request.options.center_row, request.scan.setup.center_row, middle
    return next(row for row in rows if row is not None)


def with_setup(scan: Transmission, **fields: Any) -> Transmission:
    """The scan with other fields of its `Setup`."""
    stored = scan.request.scan
    stored = replace(stored, setup=replace(stored.setup, **fields))
    return replace(scan, request=replace(scan.request, scan=stored))


def stage_of(scan: Transmission, views: Array, axis: AxisEstimate | None = None) -> Stage:
    """The geometry of some stored views as they are read, in stored rows and in bins."""
    request, setup, axis = scan.request, scan.request.scan.setup, axis or scan.axis
    assert axis.center_row is not None
    turned = scan.recipe.roll is not None
    shrink = math.cos(axis.roll) if turned else 1.0  # what turning a frame does to its height
    return Stage(
        request.angles[views],
        np.zeros(len(views)) if setup.heights is None else setup.heights[views],
        (request.scan.projections.shape[1], scan.detector.count),
        (request.row_pitch / shrink, scan.detector.spacing),
        request.fan,
        axis.center,
        axis.center_row,
        0.0 if turned else axis.roll,
        setup.tilt,
        _slant(scan),
    )


def is_helical(scan: Transmission) -> bool:
    """Whether the scan travels along the axis as it turns."""
    heights = scan.request.scan.setup.heights
    return heights is not None and bool(np.ptp(heights[scan.views]))


def mid_plane(scan: Transmission, axis: AxisEstimate) -> float | None:
    """The stored row in the plane of a circular orbit. None if a lean or a travel leaves none."""
    if is_helical(scan) or scan.request.scan.setup.vectors is not None:
        return None
    stage = stage_of(scan, scan.views, axis)
    row = stage.center_row + stage.rise
    return row if not stage.tilt or 0 <= row <= stage.shape[0] - 1 else None


def matters(scan: Transmission, angle: float, order: int) -> bool:
    """Whether a turn of the detector shows: in proportion to its width, or by perspective."""
    half = scan.detector.count / 2
    distance = sum(scan.request.fan or (math.inf,)) / scan.detector.spacing
    return abs(angle) * half * ((half / distance + abs(angle)) if order > 1 else 1) > _HARMLESS


def _slant(scan: Transmission) -> float:
    fan = scan.request.fan
    slant = math.atan(scan.request.scan.setup.stage_offset / fan[0]) if fan else 0.0
    return slant if matters(scan, slant, 2) else 0.0


def _with_stage(scan: Transmission, center: float) -> Transmission:
    """Share an axis's offset between detector and turntable, as the header does but for signs."""
    stored, fan = scan.request.scan, scan.request.fan
    header = scan.detector.request.scan.setup  # as it was read
    if not (fan and header.stage_offset and np.isfinite(center)):
        return scan
    voxel = (stored.pixel_size or 1.0) * fan[0] / sum(fan)
    middle, stage = (stored.projections.shape[2] - 1) / 2, header.stage_offset / voxel
    detector = (middle if header.center is None else header.center) - middle - stage
    offset = scan.detector.column(center) - middle
    moved = min(signed(detector), key=lambda one: abs(abs(offset - one) - abs(stage)))
    return with_setup(scan, stage_offset=(offset - moved) * voxel)


def evidence(scan: Transmission) -> tuple[bool, bool, float]:
    """How well a part of a stacked scan shows what all the parts share."""
    found = _by_opposite_rays(scan, stated_row(scan.request), None, None, None)
    return found.score > 0, found.sense_known, float(scan.sample.std(axis=1).mean())


def place_cone_axis(scan: Transmission, like: AxisEstimate | None = None) -> Transmission:
    """Settle and report the axis, roll, sense and mid-plane, which becomes the sample.

    All but the center are those of `like`, if that is given.
    """
    request, detector = scan.request, scan.detector
    options, report, setup = request.options, request.report, request.scan.setup
    given = None if options.center is None else detector.index(options.center)
    header = None if setup.center is None else detector.index(setup.center)
    roll = None if options.roll is None else math.radians(options.roll)
    sense = {"given": 1, "reversed": -1}.get(options.rotation or "")
    row = stated = stated_row(request)
    if like is not None:
        assert like.center_row is not None
        roll, sense, row = like.roll, like.sense, like.center_row
        header = like.center if header is None else header
    if not matters(scan, setup.tilt, 1):
        scan = with_setup(scan, tilt=0.0)
    start = replace(UNSEEN, center=0.0, center_row=row)
    found = free = replace(UNSEEN, center_row=row)
    fitted = bool(scan.request.scan.setup.tilt) or is_helical(scan)
    if fitted:
        scan, found = _by_reprojection(scan, row, given, roll, sense)
        start, free = found, found.rounded() if given is None else UNSEEN
    stage = stage_of(scan, scan.views, start)
    # With both a lean and a slant, the axis's shadow is not at right angles to the mid-plane.
    if (
        request.fan
        and mid_plane(scan, start) is not None
        and not matters(scan, stage.tilt * stage.slant, 1)
    ):
        told = found.sense if found.sense_known else sense
        finer = _in_the_mid_plane(scan, start, given, roll, told, like is None)
        if finer[1].score or not fitted:
            scan, found, free = finer
    axis = decide(free, detector.geometry(scan.angles, header), given, slack=0)
    if axis.score:
        report.doubted.extend(detector.warnings(axis))
    elif like is None:
        messages.CONE_AXIS_UNSEEN.tell(report, center=detector.column(axis.center))
    scan = _with_stage(scan, axis.center)
    if sense is None and found.score and not found.sense_known:
        messages.SENSES_ALIKE.tell(report)
    elif sense is None and found.sense < 0:
        messages.REVERSED.tell(report)
    elif sense is None and not found.score and given is not None:
        messages.SENSE_UNSEEN.tell(report)
    if roll is None:
        shows = abs(found.roll) * detector.count / 2 > _LEAST_ROLL
        shows = shows or abs(found.roll) == abs(setup.roll or 0.0)
        roll = math.radians(round(math.degrees(found.roll), 3)) if shows else 0.0
        roll = roll if found.score else setup.roll or 0.0
    assert found.center_row is not None
    row = found.center_row
    axis = AxisEstimate(axis.center, sense=sense or found.sense, roll=roll, center_row=row)
    if like is None:
        _note(scan, axis, stated)
    return _placed(scan.reversed() if axis.sense < 0 else scan, axis)


def _note(scan: Transmission, axis: AxisEstimate, stated: float) -> None:
    options, report, setup = scan.request.options, scan.request.report, scan.request.scan.setup
    origin = "assumed" if setup.center_row is None else "from the header"
    if axis.center_row != stated:
        messages.MID_PLANE.tell(report, row=axis.center_row, stated=stated)
        origin = "found"
    origin = origin if options.center_row is None else "given"
    messages.note_cone(report, axis, origin, options.roll is not None)
    if setup.tilt:
        report.measured["lamino_angle"] = degrees = round(math.degrees(setup.tilt), 6)
        report.facts["lean"] = f"{degrees:g} degrees towards the source"
    if _slant(scan):
        report.measured["stage_offset"] = round(setup.stage_offset, 6)
        report.facts["turntable"] = f"{setup.stage_offset:.5g} beside the detector's normal"


def _placed(scan: Transmission, axis: AxisEstimate) -> Transmission:
    """The scan with its axis, its frames upright if that pays, and its mid-plane as the sample."""
    request, rows = scan.request, scan.request.binned_rows()
    assert axis.center_row is not None
    plane = mid_plane(scan, axis)
    nearest = np.abs(rows.mean(axis=1) - (axis.center_row if plane is None else plane)).argmin()
    scan = replace(scan, axis=axis, rows=rows[[nearest]])
    # Turning the frames once is far cheaper than a projector for a rolled detector.
    aspect = request.row_pitch / (request.scan.pixel_size or 1.0)
    square = not matters(scan, axis.roll * (aspect - 1 / aspect), 1)
    if axis.roll and square and not request.scan.setup.tilt:
        return rolled(scan, math.tan(axis.roll) * aspect, axis.center_row, axis.center)
    return scan.moved()


def squared(scan: Transmission) -> Transmission:
    """The scan with its sample as a fan's, though the turntable stands to one side."""
    if not (slant := _slant(scan)):
        return scan
    center, distance = scan.axis.center, sum(scan.request.fan or ()) / scan.detector.spacing
    u = (np.arange(scan.detector.count) - center) / math.cos(slant)
    places = center + square_on(u, u, slant, distance)[0]
    return replace(scan, sample=shifted(scan.sample, np.zeros(1), places))


# Opposite rays


def _in_the_mid_plane(
    scan: Transmission,
    start: AxisEstimate,
    given: float | None,
    roll: float | None,
    sense: int | None,
    movable: bool,
) -> tuple[Transmission, AxisEstimate, AxisEstimate]:
    """The scan with its turntable placed, the pose, and the same without the `given` center."""
    request, stage = scan.request, stage_of(scan, scan.views, start)
    row, rise = stage.center_row, stage.rise
    aside = rise * stage.pitch[0] / stage.pitch[1]  # bins for each unit of roll
    movable = movable and request.options.center_row is None
    rival = stage.shape[0] - 1 - row + rise if movable else None

    def seen(scan: Transmission, row: float, center: float | None) -> AxisEstimate:
        center = None if center is None else center + aside * start.roll
        found = _by_opposite_rays(scan, row + rise, center, roll, sense, rival)
        plane = None if found.center_row is None else round(found.center_row - rise, 1)
        return replace(found, center=found.center - aside * found.roll, center_row=plane)

    if stage.slant and not start.score:  # its sign is not known yet
        rough = seen(with_setup(scan, stage_offset=0.0), row, given)
        scan = _with_stage(scan, rough.center)
    found = seen(scan, row, given)
    if _slant(scan) and not found.score:
        other = with_setup(scan, stage_offset=-scan.request.scan.setup.stage_offset)
        scan, found = (other, again) if (again := seen(other, row, given)).score else (scan, found)
    for _ in range(_MOVES if movable else 0):
        if (moved := found.center_row) is None:
            break
        rival = None
        if not (again := seen(scan, moved, given)).score:
            break
        row, found = moved, again
    free = found.rounded() if given is None else seen(scan, row, None)
    if not found.score and given is None and not stage.tilt:
        found = free = _by_slices(scan, row, sense)
    elif row == stage.center_row and movable and not stage.tilt:
        # A header's row is that of the detector's normal, where the roll pivots.
        beside = sum(request.fan or ()) * math.tan(_slant(scan)) / request.row_pitch
        row = round(row - beside * math.tan(found.roll), 2)
    return scan, replace(found, center_row=row), free


def _by_opposite_rays(
    scan: Transmission,
    row: float,
    center: float | None,
    roll: float | None,
    sense: int | None,
    rival: float | None = None,
) -> AxisEstimate:
    """Find what is None from a few binned rows about `row`, in bins and stored rows."""
    request, detector = scan.request, scan.detector
    n_rows, pitch = request.scan.projections.shape[1], request.row_pitch
    across = max(math.ceil(detector.count / _BINS), 1 + (detector.count > _FINE))
    spread = np.linspace(0, len(scan.angles) - 1, min(_VIEWS, max(_FINE, detector.count // across)))
    views = np.unique(spread.round().astype(int))
    width = across * detector.spacing
    height = _HEIGHT * detector.count * detector.spacing
    down = min(max(1, round(max(width, height / _ROWS) / pitch)), n_rows)
    count = min(_ROWS, n_rows // down, math.ceil(height / (down * pitch)))
    first = min(max(0, round(row - count * down / 2)), n_rows - count * down)
    rows = np.arange(first, first + count * down).reshape(count, down)
    # In parts, each of which is smaller before its binning than the whole is after.
    parts = np.array_split(views, min(len(views), 4 * down * across * request.options.bin))
    values = np.hstack([bin_pixels(scan.look(rows, part), across) for part in parts])
    band = RowBand(
        binned_index(row - first, down),
        down * pitch / width,
        roll,
        request.scan.setup.roll or 0.0,
        None if rival is None else binned_index(rival - first, down),
        _slant(scan),
    )
    center = None if center is None else binned_index(center, across)
    found = align(values, scan.angles[views], sum(request.fan or ()) / width, center, band, sense)
    if found is None:
        return UNSEEN
    if found.center_row is not None:
        found = replace(found, center_row=unbinned_index(found.center_row, down) + first)
    return found.unbinned(across)


def _by_slices(scan: Transmission, row: float, sense: int | None) -> AxisEstimate:
    """With few or no opposite rays, as in half a turn of a narrow cone, each row is a fan."""
    fans = place_axis(scan.reversed() if sense == -1 else scan)
    if not fans.axis.score:
        return UNSEEN
    found, roll = replace(fans.axis, sense=sense or 1), fans.recipe.roll
    if roll is None:
        return found
    center = found.center + roll.slope * (row - roll.row) / scan.request.options.bin
    return replace(found, center=center, roll=math.atan(roll.slope)).rounded()


# Reprojection


def small_frames(scan: Transmission, views: Array, bins: int) -> tuple[Array, int, int]:
    """Whole frames at these indices into the usable views, and the rows and bins in a pixel."""
    count, rows = scan.detector.count, scan.request.scan.projections.shape[1]
    across = max(math.ceil(count / bins), 1 + (bins <= reprojection.BINS < 2 * count - 32))
    square = round(across * scan.detector.spacing / scan.request.row_pitch)
    down = max(1, min(square, rows // (2 * reprojection.FEWEST)), math.ceil(rows / (2 * bins)))
    every = np.arange(rows // down * down).reshape(-1, down)
    parts = np.array_split(views, min(len(views), 4 * down * across * scan.request.options.bin))
    return np.hstack([bin_pixels(scan.look(every, part), across) for part in parts]), down, across


def can_fit(scan: Transmission) -> bool:
    """Whether there are enough rays to test a geometry by fitting a volume."""
    shape = scan.request.scan.projections.shape[1], scan.detector.count // 2, len(scan.views) // 2
    return min(shape) >= reprojection.FEWEST


def fitted_views(scan: Transmission) -> Array:
    """Indices into the usable views: some of a circle's, or of a helix's fullest turns."""
    order = np.argsort(scan.views)
    heights, count = scan.request.scan.setup.heights, _FITTED
    if heights is not None and is_helical(scan):
        heights, turns = (
            heights[scan.views[order]],
            np.ptp(np.unwrap(scan.angles[order])) / math.tau,
        )
        near, far = scan.request.fan or (1.0, 0.0)
        high = scan.request.scan.projections.shape[1] * scan.request.row_pitch * near / (near + far)
        share = min(1, max(_TURNS / max(turns, 1e-9), high / np.ptp(heights)))
        length = max(2, round(share * len(order)))
        shown = np.convolve(scan.sample.std(axis=2).mean(axis=0)[order], np.ones(length), "valid")
        order = order[shown.argmax() :][:length]
        count = round(_FITTED * np.clip(share * turns, 1, _TURNS))
    return order[np.unique(np.linspace(0, len(order), count, endpoint=False).astype(int))]


def check_fit(scan: Transmission, fit: reprojection.VolumeFit, what: str) -> None:
    """Report what no volume explains. `what` names the options that may be the cause."""
    messages.note_misfit(scan.request.report, fit.misfit)
    if fit.misfit > reprojection.BAD:
        message = messages.NO_VOLUME_FITS
        message.tell(scan.request.report, misfit=fit.misfit, what=what)


def check_vectors(scan: Transmission, geometry: Geometry3D) -> None:
    """Warn if the vectors, for the stored pixels of all views, cannot be those of the data."""
    if can_fit(scan):
        some = np.sort(fitted_views(scan))
        frames, down, across = small_frames(scan, some, reprojection.BINS // 2)
        small = geometry._subset(scan.views[some])._merged(down, across * scan.request.options.bin)
        check_fit(
            scan, reprojection.fit(frames, small), "[vectors], and which way rows and columns run"
        )


def _by_reprojection(
    scan: Transmission, row: float, given: float | None, roll: float | None, sense: int | None
) -> tuple[Transmission, AxisEstimate]:
    """Find what is None, and the signs of the lean and the travel, by fitting a volume."""
    request, options, setup = scan.request, scan.request.options, scan.request.scan.setup
    unseen = replace(UNSEEN, center_row=row, sense=sense or 1)
    if not can_fit(scan):
        return scan, unseen
    some = fitted_views(scan)
    frames, down, across = small_frames(scan, some, reprojection.BINS)
    if (mirror := reprojection.mirror_line(frames)) is None and given is None:
        return scan, unseen
    center = unbinned_index(mirror or 0.0, across) if given is None else given
    scan = _with_stage(scan, center)
    whole = stage_of(scan, scan.views[some], AxisEstimate(center, roll=roll or 0.0, center_row=row))
    whole = replace(whole, angles=whole.angles * (sense or 1))
    start, other_row = whole.binned(down, across), binned_index(whole.shape[0] - 1 - row, down)
    changes: dict[str, reprojection.Change] = {}
    if whole.tilt:
        changes["the axis's lean"] = lambda one: replace(one, tilt=-one.tilt)
    if is_helical(scan):
        changes["the travel along the axis"] = lambda one: replace(one, heights=-one.heights)
    signs = list(changes)
    if request.fan and sense is None:  # the mirror image in depth, which only perspective shows
        changes["sense"] = lambda one: replace(one, angles=-one.angles, tilt=-one.tilt)
    if request.fan and options.center_row is None and abs(other_row - start.center_row) > 0.1:
        both = other_row + start.center_row
        changes["row"] = lambda one: replace(one, center_row=both - one.center_row)
    free = given is None, roll is None
    stage, fit, known = reprojection.settle(frames, start, free, changes)
    scan = _with_stage(scan, unbinned_index(stage.center, across))
    if matters(scan, _slant(scan) - stage.slant, 2):
        stage, fit, _ = reprojection.settle(frames, replace(stage, slant=_slant(scan)), free, {})
    check_fit(scan, fit, "[angles], the distances, [lamino_angle] and [helical_pitch]")
    if not fit.shows_object:
        return scan, unseen
    flips = {"the axis's lean": stage.tilt != start.tilt}
    flips["the travel along the axis"] = bool(stage.heights @ start.heights < 0)
    for what in signs:
        if flips[what] or not known[what]:
            told = messages.OTHER_SIGN if flips[what] else messages.SIGN_UNSEEN
            told.tell(request.report, what=what)
    heights = setup.heights
    if heights is not None and flips["the travel along the axis"]:
        heights = -heights
    scan = with_setup(scan, tilt=stage.tilt, heights=heights)
    found = AxisEstimate(
        stage.center,
        error=_FIT_ERROR,
        sense=(sense or 1) * (1 if stage.angles @ start.angles > 0 else -1),
        sense_known=known.get("sense", sense is not None),
        roll=stage.roll,
        center_row=round(unbinned_index(stage.center_row, down), 6),
    ).unbinned(across)
    if any(free) and across > 2 and not is_helical(scan) and is_full_turn(scan.angles):
        found = _by_symmetry(scan, found, free)
    if roll is None:
        error = 2 * found.error / scan.detector.count
        found = replace(found, roll=supported(found.roll, error, signed(setup.roll or 0.0)))
    return scan, found


def _by_symmetry(scan: Transmission, found: AxisEstimate, free: tuple[bool, bool]) -> AxisEstimate:
    """Refine the pose on the mean of a full turn's frames, which can be far finer than a volume."""
    count = min(len(scan.views), _VIEWS)
    wanted = scan.angles[0] + np.arange(count) * math.tau / count
    views = np.cos(wanted[:, None] - scan.angles).argmax(axis=1)
    total: Array | float = 0.0
    for part in np.array_split(views, math.ceil(count / _ROWS)):
        some, repeats = np.unique(part, return_counts=True)
        frames, down, across = small_frames(scan, some, _BINS)
        total = total + np.einsum("rvc,v->rc", frames, repeats)
    stage = stage_of(scan, scan.views[:1], found).binned(down, across)
    stage = reprojection.mirrored(np.asarray(total), stage, free)
    center = unbinned_index(stage.center, across)
    moved = max(abs(center - found.center), abs(stage.roll - found.roll) * scan.detector.count / 2)
    if moved > 10 * found.error:  # the mean shows less than the frames do
        return found
    return replace(found, center=center, roll=stage.roll, error=_FIT_ERROR * across)
