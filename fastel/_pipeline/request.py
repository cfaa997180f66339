"""What a kind of scan is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._io import LazyFrames, Scan
from fastel._io.errors import NeedsOption, ScanError
from fastel._pipeline import messages
from fastel._pipeline.options import Options
from fastel._pipeline.report import Report
from fastel._pipeline.values import Indices, picked
from fastel._projectors import Projector
from fastel._projectors.linear import pixel_width
from fastel._projectors.spect.projector import SpectProjector
from fastel._spelling import option
from fastel._volume.run import Summary
from fastel._volume.source import Source
from fastel.preprocess._axis.policy import SAMPLES


@dataclass(frozen=True)
class Request:
    """A scan with its lengths in one unit, the options, and the report to write in."""

    scan: Scan
    options: Options
    report: Report
    angles: Array  # of every stored view
    views: Array  # the indices of those that the user chose, before `view_step`

    @classmethod
    def of(cls, scan: Scan, options: Options, report: Report) -> Request:
        """Refuse what no kind of scan can do."""
        _check_read(scan, options)
        if (angles := scan.angles) is None:
            raise NeedsOption(
                f"the scan holds no angles: give a range in degrees, such as "
                f"{option('angles', '0:180')}, or a file"
            )
        if options.tilt_axis == "x":
            scan = _transposed(scan)
        n_views, _, n_columns = scan.projections.shape
        if options.bin > (most := max(1, n_columns // 2)):
            raise ScanError(f"{option('bin')} must be at most {most}, not {options.bin}")
        if options.center is not None and not -0.5 <= options.center <= n_columns - 0.5:
            raise ScanError(
                f"{option('center', options.center)} is off the detector of {n_columns} columns"
            )
        if options.roll is not None and abs(options.roll) >= 45:
            raise ScanError(
                f"{option('roll')} must lie within 45 degrees of upright: for an axis along the "
                f"rows, give {option('tilt_axis', 'x')}"
            )
        views = chosen(n_views, "views", options.views, options.skip_views)
        request = cls(scan, options, report, angles, views)
        if (used := len(request.thinned)) < 2:
            raise ScanError(f"a scan needs at least two views, but {used} of {n_views} are used")
        if np.ptp(angles[request.thinned]) == 0:
            raise ScanError(
                f"all views have the same angle: give the real ones with {option('angles')}"
            )
        return request

    @property
    def thinned(self) -> Array:
        """The views to reconstruct from. Decisions are better made from all that were chosen."""
        return self.views[:: self.options.view_step]

    @property
    def fan(self) -> tuple[float, float] | None:
        """The distances from the source to the axis and from there to the detector, if any."""
        return self.scan.setup.distances

    @property
    def row_pitch(self) -> float:
        """The distance between stored rows."""
        return self.scan.setup.row_pitch or self.scan.pixel_size or 1.0

    @property
    def row_step(self) -> int:
        """The stored rows from one slice to the next."""
        rows = self.rows()
        return int(rows[1, 0] - rows[0, 0]) if len(rows) > 1 else rows.shape[1]

    def rows(self) -> Array:
        """The detector rows of each slice: (slices, rows binned into one)."""
        return self._rows(self.options.slices or slice(None))

    def binned_rows(self) -> Array:
        """As `rows`, for the whole detector."""
        return self._rows(slice(None))

    def sample_rows(self) -> Array:
        """The rows of a few slices spread over the detector, whichever are asked for.

        So a slice is the same however the volume is cut, and whichever others are asked for.
        """
        every = self.binned_rows()
        return every[np.unique(((np.arange(SAMPLES) + 0.5) * len(every) / SAMPLES).astype(int))]

    def _rows(self, slices: slice) -> Array:
        count = self.scan.projections.shape[1]
        start, stop, step = slices.indices(count)
        if start >= stop:
            raise ScanError(
                f"{option('slices')} selects nothing: the scan has rows 0 to {count - 1}"
            )
        down = min(self.options.bin, stop - start)
        # The step counts detector rows too, but no row goes into two slices.
        end = min(stop, (count if step > 1 else stop) - down + 1)
        return np.arange(start, end, max(step, down))[:, None] + np.arange(down)

    def mask(self) -> LazyFrames | None:
        """The scan's mask, unless it seems to mark the bad bins rather than the good."""
        mask = self.scan.mask
        if mask is None:
            return None
        share = np.mean(mask[:: -(-len(mask) // 16)] != 0)
        if share < 0.5:
            raise ScanError(
                f"the file's mask keeps only {share:.0%} of the bins: it must be 0 in gaps"
            )
        messages.MASKED.tell(self.report, share=1 - share)
        return mask


def _check_read(scan: Scan, options: Options) -> None:
    """Refuse a scan whose files hold geometry that would be ignored."""
    unread = scan.setup.unread
    if unread is None or any(map(options.given, unread.options)):
        return
    if "cone" not in unread.options:
        remedies = [*map(option, unread.options), option("vectors")]
        raise NeedsOption(f"{unread.reason}: give {' or '.join(remedies)}")
    if options.cone is None:
        raise NeedsOption(
            f"{unread.reason}: give {option('pixel_size')}, {option('source_origin')} and "
            f"{option('origin_detector')}, or {option('vectors')}; for a parallel beam, "
            f"{option('cone', False)}"
        )


def _transposed(scan: Scan) -> Scan:
    """The scan with the rows and columns of its frames swapped."""
    flats, darks, mask, background = (
        None if frames is None else frames.transposed()
        for frames in (scan.flats, scan.darks, scan.mask, scan.background)
    )
    if scan.setup.row_pitch is not None:
        setup = replace(scan.setup, row_pitch=scan.pixel_size or 1.0)
        scan = replace(scan, pixel_size=scan.setup.row_pitch, setup=setup)
    if (vectors := scan.setup.vectors) is not None:
        scan = replace(scan, setup=replace(scan.setup, vectors=vectors[:, np.r_[:6, 9:12, 6:9]]))
    return replace(
        scan,
        projections=scan.projections.transposed(),
        flats=flats,
        darks=darks,
        mask=mask,
        background=background,
    )


def chosen(count: int, what: str, keep: Indices | None, skip: Indices | None) -> Array:
    """The indices of the frames that are kept and not skipped."""
    try:
        return np.flatnonzero(picked(keep or (slice(None),), count) & ~picked(skip or (), count))
    except IndexError:
        raise ScanError(
            f"the selection of {what} is out of range: the scan has {what} 0 to {count - 1}"
        ) from None


@dataclass(frozen=True)
class Prepared:
    """A scan that is ready to reconstruct."""

    source: Source
    projector: Projector | SpectProjector
    geometry: str  # in words, such as "fan beam, 360 views"
    data: str  # "intensity", "attenuation" or "emission"
    center: float  # a column of the detector as stored
    rows: Array  # the detector rows that are used
    slice_spacing: float
    steps: list[str]
    factors: Array | None = None  # of the Poisson model, which they call for
    background: Array | None = None
    signed: bool = False  # the data call for an image that may fall below zero
    margin: int | None = None  # that the default method must add; None leaves it to the data
    plane: Callable[[], tuple[Array, Projector]] | None = None  # the middle slice's sinogram
    review: Callable[[Summary], None] | None = None  # checks the result, and adds to the report
    inputs: tuple[Path, ...] = ()  # files that were read beside the scan's

    @property
    def pixel_size(self) -> float:
        """The width of the image's pixels."""
        return pixel_width(self.projector)


@dataclass(frozen=True)
class Kind:
    """A kind of scan. `kinds.py` lists them."""

    name: str  # completes "the scan is ..."
    matches: Callable[[Request], bool]  # from the header and the options: it reads no frames
    prepare: Callable[[Request], Prepared]
    options: tuple[str, ...]  # that it obeys beside `flags.GENERAL`; any other is refused
