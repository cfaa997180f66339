"""The call that does all that ``fastel reconstruct`` does."""

from __future__ import annotations

import os
from dataclasses import dataclass

from fastel._checks import Array
from fastel._io import Scan
from fastel._io.write.output import Volume
from fastel._pipeline.flags import PathLike
from fastel._pipeline.job import Job
from fastel._pipeline.options import Options
from fastel._pipeline.report import Report


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """What `reconstruct_scan` made.

    Attributes
    ----------
    image : ndarray or Volume
        (slices, rows, columns), or (rows, columns) for one slice. With an output, it is the stored
        volume, as from `open_volume`.
    report : Report
        Print it, or read its lists ``assumed``, ``mended`` and ``doubted``.
    """

    image: Array | Volume
    report: Report


def reconstruct_scan(
    source: PathLike | Scan, output: PathLike | None = None, **options: object
) -> Reconstruction:
    """Reconstruct a scan from its files: correct it, find its axis, solve, and check the result.

    Parameters
    ----------
    source : path-like or Scan
        Whatever `load` opens, or what it returned.
    output : path-like, optional
        A name such as ``volume.tif`` or ``volume.h5``, or a folder for TIFF files. The report is
        stored with it. By default the image is returned as an array.
    **options
        The flags of ``fastel reconstruct --help``, as in ``view_step=2``, ``no_air=True`` or
        ``slices="100:110"``. Rows and frames may also be given as an int, a slice or a list, and
        angles as an array in radians. ``quiet=False`` shows the progress.

    Returns
    -------
    Reconstruction
        With ``image`` and ``report``.

    Raises
    ------
    TypeError, ValueError
        For an option that is unknown or does not fit, and a scan that cannot be used. With
        ``strict=True``, also for a doubt.

    Warns
    -----
    UserWarning
        For each doubt in the report.
    """
    if not isinstance(source, str | os.PathLike | Scan):
        raise TypeError(
            f"source must be a path or a Scan, not {type(source).__name__}: "
            f"for a sinogram in memory, use fastel.reconstruct"
        )
    if not isinstance(output, str | os.PathLike | None):
        raise TypeError(f"output must be a path or None, not {output!r}")
    job = Job.of(source, output, Options.of(options))
    return Reconstruction(job.run(), job.report)
