"""The bins of a detector row, the axis on them, and the 2D geometry that they make."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import FanBeam, ParallelBeam, binned_index
from fastel._io.errors import ScanError
from fastel._pipeline import messages
from fastel._pipeline.request import Prepared, Request
from fastel._projectors import Projector
from fastel._projectors.linear import pixel_width
from fastel._volume.source import Source
from fastel.preprocess._axis.estimate import AxisEstimate
from fastel.preprocess._axis.policy import decide
from fastel.preprocess._axis.symmetry import locate
from fastel.preprocess._bins import resample_bins
from fastel.preprocess._coarse import field_width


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
            even = resample_bins(np.ones(count), scan.positions)
            count, spacing = len(even.counts), even.spacing
            columns = even.center + scan.positions / spacing
            if scan.positions.min() < 0 < scan.positions.max():
                axis = binned_index(even.center, binning)
        columns = binned_index(columns, binning)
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

    def center(self, sinogram: Array, angles: Array) -> float:
        """The bin index of the axis: as given, as the file has it, or as one slice shows it."""
        if self.given_axis is not None:
            return self.given_axis
        geometry = self.geometry(angles)
        axis = decide(locate(sinogram, angles, geometry._source_detector_bins), geometry).rounded()
        self.request.report.doubted.extend(self.warnings(axis))
        return axis.center

    def warnings(self, axis: AxisEstimate) -> list[str]:
        """The reason to distrust an axis that was decided on, if there is one."""
        center = self.column(axis.center)
        if axis.seen is not None:
            return [messages.AXIS_WRONG.text(seen=self.column(axis.seen), given=center)]
        if not axis.score:
            return [messages.AXIS_UNSEEN.text()]
        pixels = axis.uncertainty(self.count) * self.request.options.bin
        return [messages.AXIS_ROUGH.text(center=center, pixels=pixels)] if pixels else []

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
