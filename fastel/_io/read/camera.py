"""A gamma camera's frames, sorted into views and energy windows."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, option
from fastel._io.frames import FRAME_BY_FRAME, InMemory, LazyFrames
from fastel._io.read.found import Found, Listed
from fastel._io.scan import Setup, Window

Ranges = tuple[tuple[float, float], ...]

_ADJACENT = 1.1  # a window that starts below this times another's upper end is its neighbour
_SAME_ANGLE = 0.01  # degrees
_FINEST = 0.02  # mm
_OBLONG, _FARTHEST = 20, 2000  # the most pixels in a pixel's other side, and in a radius
_KEYS = (
    ("PixelSpacing", "RadialPosition", "CenterOfRotationOffset"),
    ("scaling factor (mm/pixel)", "radius", "X_offset"),
)


@dataclass(frozen=True, eq=False)
class HeadViews:
    """What one head saw in one energy window during one rotation."""

    path: Path
    counts: Array  # (views, rows, bins)
    degrees: Array  # in fastel's convention
    pixel: tuple[float, float] | None  # between rows and between bins, in mm
    window: int  # its number in the file
    ranges: Ranges = ()
    is_scatter: bool = False  # by its name
    radii: Array | None = None
    offset: float = 0.0  # of the axis from the middle bin, in mm


def assemble(kind: str, sweeps: list[HeadViews], window: int | None, notes: list[str]) -> Found:
    """Join the heads of each window into one list of views, and pick the photopeak."""
    first = sweeps[0]
    by_window: defaultdict[object, list[HeadViews]] = defaultdict(list)
    several_files = any(sweep.path != first.path for sweep in sweeps)
    for sweep in sweeps:
        if (sweep.counts.shape[1:], sweep.pixel) != (first.counts.shape[1:], first.pixel):
            raise ScanError(f"the frames in {sweep.path} differ in size: name the file of one scan")
        by_window[sweep.ranges if several_files else sweep.window].append(sweep)
    windows = [_joined(parts) for parts in by_window.values()]
    if window is not None and window > len(windows):
        raise ScanError(f"{option('window')} is {window}, but the scan has {_listing(windows)}")
    peak = _photopeak(windows) if window is None else windows[window - 1]
    if len(windows) > 1:
        how = "as asked" if window else f"taken as the photopeak; {option('window')} overrides"
        notes.append(f"{_listing(windows)}: number {windows.index(peak) + 1} is used ({how})")
    others = [_in_views_of(peak, other) for other in windows if other is not peak]
    data = replace(InMemory.of(peak.path, peak.path.name, peak.counts), axes=FRAME_BY_FRAME)
    found = Found(kind, data, notes=list(dict.fromkeys(notes)))
    found.angles = Listed(peak.degrees, "the header", "degrees", certain=True)
    found.files = [sweep.path for sweep in sweeps]
    found.setup = Setup(
        emission=True,
        windows=tuple(Window(LazyFrames.of(one.counts), one.ranges) for one in (peak, *others)),
        radii=peak.radii,
    )
    if peak.pixel is not None:
        _check_lengths(peak, *_KEYS[kind == "Interfile"])
        height, width = peak.pixel
        found.pixel_size, found.unit = width, "mm"
        center = (peak.counts.shape[2] - 1) / 2 + peak.offset / width if peak.offset else None
        found.setup = replace(
            found.setup, row_pitch=None if height == width else height, center=center
        )
    return found


def _check_lengths(head: HeadViews, pixel: str, radius: str, offset: str) -> None:
    """Refuse lengths that no camera has, as when one is in metres. The names are the header's."""
    assert head.pixel is not None
    height, width = head.pixel
    if min(head.pixel) < _FINEST or max(head.pixel) > _OBLONG * min(head.pixel):
        raise ScanError(
            f"{pixel!r} in {head.path} makes a pixel {width:g} mm wide and {height:g} mm high, "
            f"which no gamma camera has"
        )
    if head.radii is not None and head.radii.max() > _FARTHEST * min(head.pixel):
        raise ScanError(
            f"{radius!r} in {head.path} is {head.radii.max():g} mm, which does not fit {pixel!r} "
            f"of {min(head.pixel):g} mm"
        )
    if abs(head.offset) > head.counts.shape[2] * width / 2:
        raise ScanError(f"{offset!r} in {head.path} is {head.offset:g} mm, which is off the camera")


def evenly_spaced_heads(path: Path, heads: int, arc: float, notes: list[str]) -> Array:
    """Each head's lead over the first, in degrees, for a file that gives only one start."""
    if not np.isclose(heads * arc, 360, rtol=0.01):
        raise ScanError(f"{path} has {heads} heads, but gives no start angle for each")
    notes.append(f"the heads have no start angles, and are taken to be {arc:g} degrees apart")
    return np.arange(heads) * 360 / heads


def _joined(parts: list[HeadViews]) -> HeadViews:
    first = parts[0]
    for part in parts:
        if part.path != first.path and _distances(first, part).min() < _SAME_ANGLE:
            raise ScanError(
                f"{first.path} and {part.path.name} hold the same views in the same energy "
                f"window: name one of them"
            )
    radii = [part.radii for part in parts if part.radii is not None]
    return replace(
        first,
        counts=np.concatenate([part.counts for part in parts]),
        degrees=np.concatenate([part.degrees for part in parts]),
        radii=np.concatenate(radii) if len(radii) == len(parts) else None,
        offset=float(np.mean([part.offset for part in parts])),
    )


def _distances(one: HeadViews, other: HeadViews) -> Array:
    return np.abs((one.degrees[:, None] - other.degrees + 180) % 360 - 180)


def _in_views_of(peak: HeadViews, other: HeadViews) -> HeadViews:
    """Another window, with its views in the order of the photopeak's."""
    distances = _distances(peak, other)
    if len(other.degrees) != len(peak.degrees) or distances.min(axis=1).max() > _SAME_ANGLE:
        raise ScanError(f"the energy windows of {other.path} do not have the same views")
    in_order = distances.diagonal().max() <= _SAME_ANGLE
    return other if in_order else replace(other, counts=other.counts[distances.argmin(axis=1)])


def _photopeak(windows: list[HeadViews]) -> HeadViews:
    """The window with the most counts, unless it is the scatter just below a strong one."""
    totals = {one: float(np.nansum(one.counts, dtype=float)) for one in windows}

    def is_below_peak(one: HeadViews) -> bool:
        return any(
            one.ranges[-1][1] < other.ranges[0][1]
            and other.ranges[0][0] <= _ADJACENT * one.ranges[-1][1]
            and 2 * totals[other] > totals[one]
            for other in windows
            if one.ranges and other.ranges and not other.is_scatter
        )

    return max(windows, key=lambda one: (not one.is_scatter, not is_below_peak(one), totals[one]))


def _listing(windows: list[HeadViews]) -> str:
    limits = [" and ".join(f"{a:g}-{b:g}" for a, b in one.ranges) or "?" for one in windows]
    return f"{len(windows)} energy window{'s' * (len(windows) > 1)} ({', '.join(limits)} keV)"
