"""A reconstruction from files: opening the scan, the decisions, and the long work."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._io import Scan, load, with_lengths
from fastel._io.scan import PathLike
from fastel._io.write.output import Volume, check_output, open_volume
from fastel._pipeline import method, preview
from fastel._pipeline import report as reports
from fastel._pipeline.flags import Reading, names
from fastel._pipeline.kinds import prepare
from fastel._pipeline.options import Options
from fastel._pipeline.report import Report
from fastel._pipeline.request import Prepared, Request
from fastel._progress import duration
from fastel._runtime.threads import blas_limit, limited
from fastel._spelling import option
from fastel._volume.plan import parse_memory, show_bytes
from fastel._volume.run import Summary, needs, run


def open_scan(source: PathLike | Scan, options: Options) -> Scan:
    """Load the input, with its pixel size in the unit of the lengths given."""
    return with_lengths(
        _loaded(source, options),
        unit=options.unit,
        pixel_size=options.pixel_size,
        distances=(options.source_origin, options.origin_detector),
    )


def _loaded(source: PathLike | Scan, options: Options) -> Scan:
    reading = {name: getattr(options, name) for name in names(Reading)}
    if not isinstance(source, Scan):
        return load(source, **reading)
    for name, value in reading.items():
        if value is not None:
            raise ValueError(f"{option(name)} cannot apply to a Scan: give it to fastel.load")
    return source


def describe(scan: Scan) -> Report:
    """A report that begins with what the files hold."""
    views, rows, columns = scan.projections.shape
    facts = {
        "format": scan.format,
        "projections": f"{views} views of {rows} x {columns} pixels, {scan.projections.dtype}",
        "flats": "none" if scan.flats is None else str(len(scan.flats)),
        "darks": "none" if scan.darks is None else str(len(scan.darks)),
        "angles": "none",
    }
    if scan.angles is not None:
        degrees = np.rad2deg(scan.angles) + 0.0
        step = np.median(np.diff(degrees)) if views > 1 else 0
        facts["angles"] = f"{degrees[0]:.6g} to {degrees[-1]:.6g} degrees, step {step:.4g}"
    if scan.pixel_size is not None:
        facts["pixel size"] = f"{scan.pixel_size:.6g} {scan.unit or '(no unit given)'}"
    if scan.setup.distances is not None:
        facts["distances"] = "{:.6g} from the source to the axis, {:.6g} on to the detector".format(
            *scan.setup.distances
        )
    return Report(facts, assumed=list(scan.notes))


@contextlib.contextmanager
def _own_threads(threads: int | None) -> Iterator[None]:
    """Keep BLAS to one thread: the slices are shared out already, and its idle threads spin."""
    with limited(threads), blas_limit():
        yield


def plan(scan: Scan, options: Options, report: Report) -> Prepared:
    """Make the decisions that the options leave open, and write them in the report."""
    with _own_threads(options.threads):
        prepared = prepare(Request.of(scan, options, report))
    *depth, rows, columns = prepared.projector.image_shape
    slices = depth[0] if depth else prepared.source.shape[0]
    pixel = f" of {prepared.pixel_size:.5g} {scan.unit}" if scan.unit else ""
    if prepared.signed and options.method == "auto" and not options.allow_negative:
        report.assumed.append(
            "the image may fall below zero, as the data call for that or do not show where zero is"
        )
    report.measured["center"] = prepared.center
    report.facts |= {
        "steps": ", ".join(prepared.steps) or "none",
        "geometry": prepared.geometry,
        "center": f"{prepared.center:.2f}" + ("" if options.center is None else " (given)"),
        "image": f"{slices} slice{'s' * (slices > 1)} of {rows} x {columns} pixels{pixel}",
    }
    return prepared


def estimate(prepared: Prepared, options: Options, report: Report) -> None:
    """Write in the report what the default method would take on this machine."""
    try:
        seconds, memory, disk = needs(
            prepared.source, prepared.projector, method.choose(options, prepared)[1]
        )
    except MemoryError as refusal:
        report.facts["needs"] = f"more than this machine has: {refusal}"
    else:
        report.facts["needs"] = (
            f"roughly {duration(seconds)} here, up to {show_bytes(memory)} of memory, "
            f"and {show_bytes(disk)} of disk"
        )


def _check_outputs(output: PathLike | None, options: Options, inputs: tuple[Path, ...]) -> None:
    if output is not None:
        check_output(output, overwrite=options.overwrite, inputs=inputs)
    if options.preview is not None:
        preview.check(Path(options.preview), options.overwrite, inputs)


@dataclass(frozen=True)
class Job:
    """A scan that has been looked at, and where its image is to go."""

    name: str | None
    scan: Scan
    output: PathLike | None
    options: Options
    prepared: Prepared
    report: Report

    @classmethod
    def of(cls, source: PathLike | Scan, output: PathLike | None, options: Options) -> Job:
        """Do all that can refuse the job. Nothing is written."""
        if options.memory is not None:
            parse_memory(options.memory)
        scan = open_scan(source, options)
        _check_outputs(output, options, scan.files)
        report = describe(scan)
        prepared = plan(scan, options, report)
        _check_outputs(output, options, prepared.inputs)
        method.choose(options, prepared)
        reports.warn_or_refuse(report.doubted, options.strict)
        path = next(iter(scan.files), None) if isinstance(source, Scan) else Path(source)
        # A gamma camera's file is often named after the patient.
        name = None if path is None or scan.setup.windows else path.absolute().name
        return cls(name, scan, output, options, prepared, report)

    def run(self) -> Array | Volume:
        """Reconstruct, and add the outcome to the report."""
        with _own_threads(self.options.threads):
            if self.output is not None:
                self._run(self.output)
                return open_volume(self.output)
            with tempfile.TemporaryDirectory() as folder:
                self._run(Path(folder, "image.npy"))
                return np.load(Path(folder, "image.npy"))

    def _run(self, output: PathLike) -> None:
        options, prepared = self.options, self.prepared
        name, keywords = method.choose(options, prepared)
        summary = run(
            prepared.source,
            prepared.projector,
            output,
            method=name,
            options=keywords,
            memory=options.memory,
            overwrite=options.overwrite,
            threads=options.threads,
            scheduler=options.scheduler,
            progress=not options.quiet,
            slice_spacing=prepared.slice_spacing,
            unit=self.scan.unit,
            metadata={
                "input": self.name,
                "data": prepared.data,
                "center": prepared.center,
                "rows": prepared.rows.tolist()[:: max(1, len(prepared.rows) - 1)],
                "bin": options.bin,
                "view_step": options.view_step,
                "steps": prepared.steps,
            },
            review=self._review,
        )
        if options.preview is not None:
            preview.draw(Path(options.preview), summary, prepared, self.scan.unit)

    def _review(self, summary: Summary) -> dict[str, object]:
        """Check the result before it gets its name, and return the report to store with it."""
        report, known = self.report, len(self.report.doubted)
        if summary.resumed:
            report.facts["resumed"] = f"{summary.resumed} slices were done before"
        if summary.passes_before:
            report.facts["resumed"] = f"{summary.passes_before} passes were done before"
        if summary.alpha:
            report.facts["alpha"] = f"{summary.alpha:.4g}"
            report.measured["alpha"] = summary.alpha
        if summary.stop_reason:
            report.facts["stopped"] = summary.stop_reason
        # FBP does not seek to fit the data, so its residual tells of nothing new.
        if self.prepared.review is not None and self.options.method != "fbp":
            self.prepared.review(summary)
        reports.warn_or_refuse(report.doubted[known:], self.options.strict)
        return reports.stored(report)
