"""From a path or a `Scan` to a scan whose lengths share one unit, and its description."""

from __future__ import annotations

from dataclasses import fields

import numpy as np

from fastel._io import Scan, load, with_lengths
from fastel._pipeline.flags import PathLike, Reading
from fastel._pipeline.options import Options
from fastel._pipeline.report import Report
from fastel._spelling import option


def open_scan(source: PathLike | Scan, options: Options) -> Scan:
    """Load the input, with its pixel size in the unit of the lengths given."""
    return with_lengths(
        _loaded(source, options),
        unit=options.unit,
        pixel_size=options.pixel_size,
        distances=(options.source_origin, options.origin_detector),
    )


def _loaded(source: PathLike | Scan, options: Options) -> Scan:
    reading = {one.name: getattr(options, one.name) for one in fields(Reading)}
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
