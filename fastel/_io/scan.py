"""A scan, and what its files tell of the instrument."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path

from fastel._checks import Array
from fastel._io.frames import LazyFrames


@dataclass(frozen=True, eq=False)
class Window:
    """One energy window of a gamma camera."""

    counts: LazyFrames  # in the views of the scan
    ranges: tuple[tuple[float, float], ...] = ()  # (lower, upper) in keV; empty if not stated

    @property
    def width(self) -> float:
        """All its ranges together, in keV."""
        return sum(upper - lower for lower, upper in self.ranges)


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


@dataclass(frozen=True, eq=False)
class Scan:
    """A scan as `load` found it. Frames stay on disk until they are indexed.

    Attributes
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
