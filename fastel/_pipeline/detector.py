"""The bins of a detector row, the axis on them, and the 2D geometry that they make."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fastel import preprocess
from fastel._checks import Array
from fastel._geometry.planar import FanBeam, ParallelBeam
from fastel._io.errors import ScanError
from fastel._pipeline.request import Prepared, Request
from fastel._projectors import Projector
from fastel._projectors.linear import pixel_width
from fastel._spelling import option
from fastel._volume.source import Source


@dataclass(frozen=True)
class Detector:
    """The even bins that are reconstructed from, and where the stored columns lie on them."""

    request: Request
    count: int
    spacing: float
    columns: Array  # the bin index of each stored column
    axis: float | None  # the bin index that the file gives to the axis

    @classmethod
    def of(cls, request: Request) -> Detector:
        """The stored columns, made even if they are not, and then binned."""
        scan, binning = request.scan, request.options.bin
        count, axis = scan.projections.shape[2], None
        columns, spacing = np.arange(count, dtype=float), scan.pixel_size or 1.0
        if scan.positions is not None:
            even = preprocess.resample_bins(np.ones(count), scan.positions)
            count, spacing = len(even.counts), even.spacing
            columns = even.center + scan.positions / spacing
            if scan.positions.min() < 0 < scan.positions.max():
                axis = (even.center + 0.5) / binning - 0.5
        columns = (columns + 0.5) / binning - 0.5
        return cls(request, count // binning, spacing * binning, columns, axis)

    def geometry(self, angles: Array, center: float | None = None) -> ParallelBeam | FanBeam:
        """The scan on these bins."""
        if np.ptp(angles) > 4 * np.pi:  # many turns would be warned of as degrees
            angles = angles % (2 * np.pi)
        if (fan := self.request.fan) is None:
            return ParallelBeam(angles, self.count, self.spacing, center)
        if self.count * self.spacing > 2 * sum(fan):
            raise ScanError(
                f"a detector {self.count * self.spacing:g} wide at {sum(fan):g} from the "
                f"source makes a fan of over 90 degrees: give all lengths in the same unit"
            )
        return FanBeam(angles, self.count, *fan, self.spacing, center)

    @property
    def given_axis(self) -> float | None:
        """The bin index of the axis, if the user or the file gives it."""
        column = self.request.options.center
        return self.axis if column is None else self.index(column)

    def index(self, column: float) -> float:
        """The bin index at a stored column."""
        return float(np.interp(column, range(len(self.columns)), self.columns))

    def center(self, sample: Array, angles: Array) -> float:
        """The bin index of the axis: as given, as the file has it, or as the data show it."""
        if self.given_axis is not None:
            return self.given_axis
        geometry = self.geometry(angles)
        try:
            # Rounded, so that a run resumed on another machine finds the same.
            return round(preprocess.find_center(sample, geometry), 2)
        except ValueError:
            self.request.report.doubted.append(
                f"the data do not show the axis, so the middle is assumed: give {option('center')}"
            )
            return geometry.center

    def column(self, index: float) -> float:
        """The stored column at a bin index."""
        return round(float(np.interp(index, np.sort(self.columns), np.argsort(self.columns))), 6)

    def prepared(
        self, source: Source, angles: Array, center: float, data: str, steps: list[str]
    ) -> Prepared:
        """The stack of independent slices that the request's rows make."""
        request, options = self.request, self.request.options
        geometry = self.geometry(angles, center)
        A = Projector(geometry, options.size or field_width(geometry), kernel=options.kernel)
        aspect = request.row_pitch / (request.scan.pixel_size or 1.0)
        return Prepared(
            source=source,
            projector=A,
            geometry=f"{'fan' if request.fan else 'parallel'} beam, {len(angles)} views",
            data=data,
            center=self.column(center),
            rows=request.rows(),
            slice_spacing=pixel_width(A) / options.bin * request.row_step * aspect,
            steps=steps,
        )


def widest_gap(angles: Array, period: float) -> float:
    """The largest angle without a view, on a circle of this period."""
    wrapped = np.sort(angles % period)
    return float(np.diff(wrapped, append=wrapped[0] + period).max())


def is_full_turn(angles: Array) -> bool:
    """Whether the views surround the object, with no gap of 60 degrees."""
    return widest_gap(angles, 2 * np.pi) < np.pi / 3


def is_half_turn(angles: Array) -> bool:
    """Whether rays run in all directions, with no gap of 15 degrees."""
    return widest_gap(angles, np.pi) < np.pi / 12


def field_width(geometry: ParallelBeam | FanBeam) -> int:
    """In bins: the detector's width, or the larger field of a full turn about an offset axis."""
    bins = geometry.n_detectors
    offset = abs(geometry.center - (bins - 1) / 2)
    wider = is_full_turn(geometry.angles) and offset > 0.05 * bins
    return bins + 2 * math.ceil(offset) * wider
