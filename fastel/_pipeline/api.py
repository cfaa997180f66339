"""The call that does all that ``fastel reconstruct`` does."""

from __future__ import annotations

import inspect
import os
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import TypedDict, Unpack

from numpy.typing import ArrayLike

from fastel._checks import Array
from fastel._io import Scan
from fastel._io.scan import PathLike
from fastel._io.write.output import Volume
from fastel._pipeline.flags import GROUPS
from fastel._pipeline.job import Job
from fastel._pipeline.options import Options
from fastel._pipeline.report import Report

_Frames = ArrayLike | Iterable[int | slice] | slice | str


class ScanOptions(TypedDict, total=False):
    """The options of `flags` as a caller may write them, for editors. A test holds them equal."""

    overwrite: bool | None
    preview: PathLike | None
    quiet: bool | None
    strict: bool | None
    method: str | None
    penalty: str | None
    alpha: float | str | None
    sharpness: float | None
    axial: float | None
    psf: float | None
    allow_negative: bool | None
    iterations: int | None
    subsets: int | None
    post_filter: float | None
    filter: str | None
    kernel: str | None
    dataset: str | None
    flats: PathLike | None
    darks: PathLike | None
    angles: ArrayLike | PathLike | None
    angle_unit: str | None
    endpoint: bool | None
    axes: str | None
    window: int | None
    sort_by: int | None
    vectors: ArrayLike | PathLike | None
    data: str | None
    noise: str | None
    center: float | str | None
    pixel_size: float | None
    unit: str | None
    source_origin: float | None
    origin_detector: float | None
    cone: bool | None
    center_row: float | str | None
    roll: float | str | None
    lamino_angle: float | None
    helical_pitch: float | None
    tilt_axis: str | None
    rotation: str | None
    size: int | None
    slices: int | slice | range | str | None
    views: _Frames | None
    skip_views: _Frames | None
    view_step: int | None
    use_flats: _Frames | None
    skip_flats: _Frames | None
    use_darks: _Frames | None
    skip_darks: _Frames | None
    bin: int | None
    stripes: int | None
    no_air: bool | None
    no_zingers: bool | None
    align: bool | None
    beam_hardening: ArrayLike | str | None
    paganin: float | None
    energy: float | None
    distance: float | None
    attenuation: ArrayLike | PathLike | None
    blur: ArrayLike | str | None
    radius: ArrayLike | str | None
    reverse_bins: bool | None
    no_scatter: bool | None
    threads: int | None
    memory: int | str | None
    scheduler: object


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
    source: PathLike | Scan, output: PathLike | None = None, **options: Unpack[ScanOptions]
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
        angles as an array in radians. ``quiet=False`` shows the progress. None stands for the
        default, and an option that the method or the kind of scan would ignore is refused.

    Returns
    -------
    Reconstruction
        With ``image`` and ``report``.

    Raises
    ------
    TypeError, ValueError
        For an option that is unknown or does not fit, and a scan that cannot be used. With
        ``strict=True``, also for a warning.

    Warns
    -----
    UserWarning
        For each entry of ``report.doubted``.

    See Also
    --------
    load : Open a scan without reconstructing it.
    reconstruct : The default method, for sinograms in memory.

    Examples
    --------
    >>> import numpy as np
    >>> import fastel
    >>> angles = np.linspace(0, np.pi, 60, endpoint=False)
    >>> offsets = np.arange(64) - 33.0 - 6 * np.cos(angles)[:, None]
    >>> rod = 0.04 * np.sqrt(np.maximum(15**2 - offsets**2, 0))
    >>> np.savez("scan.npz", sinogram=rod, theta=angles)
    >>> done = fastel.reconstruct_scan("scan.npz", data="attenuation", method="fbp")
    >>> done.image.shape, round(done.report.measured["center"])
    ((64, 64), 33)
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


def _option_docs() -> str:
    """The section of the docstring that lists every option, from the table of flags."""
    lines = ["Other Parameters", "----------------"]
    for field in (field for group in GROUPS for field in fields(group)):
        flag = field.metadata["flag"]
        lines.append(f"{field.name} : {flag.value.wanted}")
        lines += textwrap.wrap(
            flag.help, 90, initial_indent=" " * 4, subsequent_indent=" " * 4, break_on_hyphens=False
        )
    return "\n".join(lines)


if reconstruct_scan.__doc__:  # python -OO leaves none
    reconstruct_scan.__doc__ = inspect.cleandoc(reconstruct_scan.__doc__).replace(
        "\nRaises\n", f"\n{_option_docs()}\n\nRaises\n"
    )
