"""A scan, what its files tell of the instrument, and the units of its lengths."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from fastel._checks import Array
from fastel._io.errors import NeedsOption, ScanError
from fastel._io.frames import LazyFrames
from fastel._spelling import option

PathLike = str | os.PathLike[str]
MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}
_SPELLINGS = {
    "m": r"m|met(er|re)s?",
    "cm": r"cm|centimet(er|re)s?",
    "mm": r"mm|millimet(er|re)s?",
    "um": "[u\u00b5\u03bc]m|microns?|micromet(er|re)s?",
    "nm": r"nm|nanomet(er|re)s?",
}


@dataclass(frozen=True, eq=False)
class Window:
    """One energy window of a gamma camera."""

    counts: LazyFrames  # in the views of the scan
    ranges: tuple[tuple[float, float], ...] = ()  # (lower, upper) in keV; empty if not stated

    @property
    def width(self) -> float:
        """All its ranges together, in keV."""
        return sum(upper - lower for lower, upper in self.ranges)


@dataclass(frozen=True)
class Unread:
    """Geometry that the files hold, but not in a form that is understood."""

    reason: str
    options: tuple[str, ...] = ()  # any of which makes up for it, as vectors always do

    def beside(self, other: Unread | None) -> Unread:
        """Both together, for which only an option that serves each makes up."""
        if other is None:
            return self
        shared = tuple(name for name in self.options if name in other.options)
        return Unread(f"{other.reason}, and {self.reason}", shared)


@dataclass(frozen=True, eq=False)
class Part:
    """One of the circular scans that a stacked scan is made of."""

    views: range
    center: float | None
    open_beam: float | None


@dataclass(frozen=True, eq=False)
class Setup:
    """What a scan's files tell of the instrument. Lengths are in the scan's unit.

    Attributes
    ----------
    distances : (float, float) or None
        From the source to the axis, and from the axis to the detector.
    cone : bool
        The file is of a cone-beam scanner.
    row_pitch : float or None
        The height of a detector pixel, where it differs from the width.
    detector_pixel, axis_pixel : float or None
        The width of a pixel on the detector, and as seen at the axis, where the file says which.
    center, center_row, roll : float or None
        The column of the axis, the row of the mid-plane and the detector's roll in radians.
        They are first guesses: vendors do not document the signs.
    open_beam : float or None
        The value of a ray that meets nothing, in frames that the scanner has flat-fielded.
    emission : bool
        The values are emission counts.
    windows : tuple of Window
        Of SPECT, and otherwise empty: the energy windows, first the one that is the projections.
    radii : (views,) ndarray or None
        Of SPECT: the distance from the axis to the collimator.
    tilt, stage_offset : float
        The axis's lean towards the source, in radians, and its distance sideways from the ray that
        meets the detector at right angles. `center` includes that. The signs are guesses too.
    heights : (views,) ndarray or None
        How far the scan has travelled along the axis, in a helical or a stacked scan.
    shifts : (views, 2) ndarray or None
        The columns and rows by which each view has moved.
    parts : tuple of Part
        Of a stacked scan: the ``views``, ``center`` and ``open_beam`` of each.
    vectors : (views, 12) ndarray or None
        The whole geometry, as `ConeVectors` or `ParallelVectors3D` take it. It replaces the above.
    unread : Unread or None
        The ``reason`` why the geometry is incomplete, and the ``options`` that complete it.
    """

    distances: tuple[float, float] | None = None
    cone: bool = False
    row_pitch: float | None = None
    detector_pixel: float | None = None
    axis_pixel: float | None = None
    center: float | None = None
    center_row: float | None = None
    roll: float | None = None
    open_beam: float | None = None
    emission: bool = False
    windows: tuple[Window, ...] = ()
    radii: Array | None = None
    tilt: float = field(default=0.0, repr=False)
    stage_offset: float = field(default=0.0, repr=False)
    heights: Array | None = field(default=None, repr=False)
    shifts: Array | None = field(default=None, repr=False)
    parts: tuple[Part, ...] = field(default=(), repr=False)
    vectors: Array | None = field(default=None, repr=False)
    unread: Unread | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Scan:
    """A scan as `load` found it. Frames stay on disk until they are indexed.

    It is immutable, and each parameter is an attribute.

    Parameters
    ----------
    projections : (views, rows, columns) lazy array
        As stored, not corrected. A single sinogram has one row.
    flats, darks : (frames, rows, columns) lazy array or None
        Frames with the beam and no object, and with no beam.
    angles : (views,) ndarray or None
        In radians. None if neither the file nor the caller gave them.
    flat_views : (frames,) ndarray or None
        For each flat, how many projections were taken before it, where the file tells.
    mask, background : (views, rows, columns) lazy array or None
        Of emission data: the bins that measure, and the measured randoms.
    positions : (columns,) ndarray or None
        The distance of each bin from the axis, where the file lists them.
    pixel_size, unit : float or None, str or None
        The width of a detector pixel and its unit, such as ``"um"``.
    format : str
        The kind of file.
    files : tuple of Path
        Every file that holds a part of the scan.
    notes : tuple of str
        What was worked out or assumed.
    setup : Setup
        What the file tells of the instrument, such as its distances.

    Examples
    --------
    >>> import numpy as np
    >>> import fastel
    >>> np.savez("scan.npz", projections=np.ones((90, 4, 32)), theta=np.arange(90) * 2.0)
    >>> scan = fastel.load("scan.npz")
    >>> scan.projections[:, 2].shape  # reads the sinogram of one detector row
    (90, 32)
    >>> import dataclasses
    >>> reversed_scan = dataclasses.replace(scan, angles=-scan.angles)
    """

    projections: LazyFrames
    flats: LazyFrames | None
    darks: LazyFrames | None
    angles: Array | None
    flat_views: Array | None
    mask: LazyFrames | None
    background: LazyFrames | None
    positions: Array | None
    pixel_size: float | None
    unit: str | None
    format: str
    files: tuple[Path, ...] = field(repr=False)
    notes: tuple[str, ...]
    _emission: bool = field(default=False, repr=False)
    setup: Setup = field(default=Setup(), kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if self._emission:
            object.__setattr__(self, "setup", replace(self.setup, emission=True))


def length_unit(text: str) -> str | None:
    """The key of `MILLIMETRES` that a text spells, if any."""
    text = text.strip().lower()
    return next((unit for unit, names in _SPELLINGS.items() if re.fullmatch(names, text)), None)


def with_lengths(
    scan: Scan,
    *,
    unit: str | None = None,
    pixel_size: float | None = None,
    distances: tuple[float | None, float | None] = (None, None),
) -> Scan:
    """Put the user's lengths, which are in `unit` or mm, in the place of the file's.

    In the result all lengths have one unit, and `pixel_size` is measured on the detector if there
    are `setup.distances`.
    """
    given = distances != (None, None)
    if unit is None and pixel_size is None and not given:
        return scan
    if scan.setup.vectors is not None and (given or pixel_size is not None):
        raise ScanError(
            f"the vectors give every length, so {option('pixel_size')} and the distances cannot "
            f"apply"
        )
    if pixel_size is not None and scan.positions is not None:
        raise ScanError(
            f"the file lists the position of each bin, so {option('pixel_size')} cannot apply"
        )
    unitless, unit = scan.unit is None and scan.setup.distances is None, unit or "mm"
    scan = _converted(scan, unit)
    setup, pitch = scan.setup, pixel_size or scan.pixel_size
    if given:
        stored = setup.distances or (None, None)
        near, far = (
            old if new is None else new for old, new in zip(stored, distances, strict=True)
        )
        if near is None or far is None:
            raise ScanError(
                f"a fan beam needs both {option('source_origin')} and {option('origin_detector')}"
            )
        if unitless and pixel_size is None:
            raise NeedsOption(
                f"a fan beam needs {option('pixel_size')}, the width of a pixel on the detector"
            )
        magnified = setup.axis_pixel and setup.axis_pixel * (near + far) / near
        pitch = pixel_size or setup.detector_pixel or magnified or pitch
        setup = replace(setup, distances=(near, far))
    if setup.row_pitch and pitch and scan.pixel_size:  # pixels keep their shape
        setup = replace(setup, row_pitch=setup.row_pitch * pitch / scan.pixel_size)
    has_length = pitch is not None or (scan.positions is not None and not unitless)
    return replace(scan, pixel_size=pitch, unit=unit if has_length else None, setup=setup)


def _converted(scan: Scan, unit: str) -> Scan:
    """The scan in another unit. Lengths that have none are taken to be in it."""
    scale, setup = MILLIMETRES[scan.unit or unit] / MILLIMETRES[unit], scan.setup
    setup = replace(
        setup,
        distances=setup.distances and (setup.distances[0] * scale, setup.distances[1] * scale),
        row_pitch=setup.row_pitch and setup.row_pitch * scale,
        detector_pixel=setup.detector_pixel and setup.detector_pixel * scale,
        axis_pixel=setup.axis_pixel and setup.axis_pixel * scale,
        radii=None if setup.radii is None else setup.radii * scale,
        stage_offset=setup.stage_offset * scale,
        heights=None if setup.heights is None else setup.heights * scale,
    )
    return replace(
        scan,
        pixel_size=scan.pixel_size and scan.pixel_size * scale,
        positions=None if scan.positions is None else scan.positions * scale,
        unit=unit,
        setup=setup,
    )
