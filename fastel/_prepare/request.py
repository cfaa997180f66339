"""What is asked for and what results, and the geometry between the two."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from fastel import _checks, preprocess
from fastel._checks import Array
from fastel._geometry import FanBeam, ParallelBeam
from fastel._io import Scan
from fastel._io.errors import ScanError
from fastel._io.scan import LazyFrames
from fastel._volume import Source


@dataclass(frozen=True)
class Request:
    """What the user asks for. None leaves a choice to the data."""

    data: str | None = None  # "intensity", "attenuation" or "emission"
    noise: str | None = None
    slices: slice = field(default_factory=lambda: slice(None))
    view_step: int = 1
    binning: int = 1
    zingers: bool = True
    air: bool = True
    stripes: int | None = None
    center: float | None = None
    fan: tuple[float, float] | None = None  # source to axis, axis to detector

    def rows(self, count: int) -> Array:
        """The detector rows of each slice: (slices, rows binned into one)."""
        start, stop, step = self.slices.indices(count)
        if start >= stop:
            raise ScanError(f"--slices selects nothing: the scan has rows 0 to {count - 1}")
        down = min(self.binning, stop - start)
        return np.arange(start, stop - down + 1, step * down)[:, None] + np.arange(down)

    def sample_rows(self, count: int) -> Array:
        """The rows of up to seven slices, whichever are asked for."""
        every = replace(self, slices=slice(None)).rows(count)
        return every[np.unique(((np.arange(7) + 0.5) * len(every) / 7).astype(int))]


@dataclass(frozen=True)
class Prepared:
    """A scan that is ready to reconstruct."""

    source: Source
    geometry: ParallelBeam | FanBeam
    data: str
    center: float  # a column of the detector as stored
    rows: Array
    binning: int
    steps: list[str]
    notes: list[str]
    factors: Array | None = None
    background: Array | None = None

    @property
    def slice_spacing(self) -> float:
        """The distance between slices, for square detector pixels."""
        step = self.rows[1, 0] - self.rows[0, 0] if len(self.rows) > 1 else self.rows.shape[1]
        return float(self.geometry._pixel_size() / self.binning * step)


@dataclass(frozen=True)
class Detector:
    """The even bins that are reconstructed from, and where the stored columns lie on them."""

    count: int
    spacing: float
    columns: Array  # the bin index of each stored column
    axis: float | None  # the bin index that the file gives to the axis

    @classmethod
    def of(cls, scan: Scan, binning: int) -> Detector:
        """The stored columns, made even if they are not, and then binned."""
        count, axis = scan.projections.shape[2], None
        columns, spacing = np.arange(count, dtype=float), scan.pixel_size or 1.0
        if scan.positions is not None:
            even = preprocess.resample_bins(np.ones(count), scan.positions)
            count, spacing = len(even.counts), even.spacing
            columns = even.center + scan.positions / spacing
            if scan.positions.min() < 0 < scan.positions.max():
                axis = (even.center + 0.5) / binning - 0.5
        return cls(count // binning, spacing * binning, (columns + 0.5) / binning - 0.5, axis)

    def geometry(
        self, angles: Array, request: Request, center: float | None = None
    ) -> ParallelBeam | FanBeam:
        """The scan on these bins."""
        if np.ptp(angles) > 4 * np.pi:  # many turns would be warned of as degrees
            angles = angles % (2 * np.pi)
        if request.fan is None:
            return ParallelBeam(angles, self.count, self.spacing, center)
        if self.count * self.spacing > 2 * sum(request.fan):
            raise ScanError(
                f"a detector {self.count * self.spacing:g} wide at {sum(request.fan):g} from the "
                f"source makes a fan of over 90 degrees: give all lengths in the same unit"
            )
        return FanBeam(angles, self.count, *request.fan, self.spacing, center)

    def center(self, sample: Array, angles: Array, request: Request, notes: list[str]) -> float:
        """The bin index of the axis: as given, as the file has it, or as the data show it."""
        if request.center is not None:
            return float(np.interp(request.center, range(len(self.columns)), self.columns))
        if self.axis is not None:
            return self.axis
        geometry = self.geometry(angles, request)
        try:
            # Rounded, so that a run resumed on another machine finds the same.
            return round(preprocess.find_center(sample, geometry), 2)
        except ValueError:
            _checks.warn("the data do not show the axis, so the middle is assumed: give --center")
            notes.append("the axis is assumed to be in the middle")
            return geometry.center

    def column(self, index: float) -> float:
        """The stored column at a bin index."""
        return round(float(np.interp(index, np.sort(self.columns), np.argsort(self.columns))), 6)


def checked_mask(scan: Scan, notes: list[str]) -> LazyFrames | None:
    """The scan's mask, unless it seems to mark the bad bins rather than the good."""
    if scan.mask is None:
        return None
    share = np.mean(scan.mask[:: -(-len(scan.mask) // 16)] != 0)
    if share < 0.5:
        raise ScanError(f"the file's mask keeps only {share:.0%} of the bins: it must be 0 in gaps")
    notes.append(f"{1 - share:.0%} of the bins are masked")
    return scan.mask
