"""``fastel reconstruct``: from the instrument's files to an image."""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any

from fastel._cli import method
from fastel._cli.options import add_scan_options, count

_DESCRIPTION = """Reconstruct a scan. Flats, darks, bad pixels, rings, the rotation axis and the
strength of the penalty are handled without options. After an interruption, the
same command carries on where it stopped."""

_EXAMPLES = """examples:
  fastel reconstruct scan.h5 -o volume.tif
  fastel reconstruct scan.nx -o try.tif --slices 1000 --sharpness 1 --preview try.png
  fastel reconstruct projections/ --angles 0:180 -o volume.h5 --bin 2 --memory 8GB
  fastel reconstruct sinogram.tif --angles angles.txt -o image.npy --method fbp
  fastel reconstruct fan.png --angles 0:360 -o image.tif \\
      --pixel-size 0.35 --source-origin 110 --origin-detector 190
"""


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "reconstruct",
        help="reconstruct a scan from its files",
        description=_DESCRIPTION,
        usage="%(prog)s INPUT -o OUTPUT [options]",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        required=True,
        help="a .tif, .h5, .npy or .zarr name, or one without a suffix for a folder of TIFFs",
    )
    add("--overwrite", action="store_true", help="replace an existing output")
    add("--preview", metavar="PNG", help="also draw the middle slice and the convergence")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    method.add_method_options(parser)
    add_scan_options(parser)
    add = parser.add_argument_group("resources").add_argument
    add("--threads", type=count, metavar="N", help="default: all cores that the job may use")
    add("--memory", metavar="SIZE", help="the budget, such as 4GB; larger volumes go in chunks")
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")
    parser.set_defaults(func=_reconstruct)


def _reconstruct(args: argparse.Namespace) -> int:
    from fastel import Projector, _volume
    from fastel._cli import preview
    from fastel._cli import scan as steps

    started = time.perf_counter()
    report = (lambda lines: None) if args.quiet else steps.show
    method.check(args)
    memory = None if args.memory is None else _volume.parse_memory(args.memory)
    scan = steps.open_scan(args)
    _volume.check_output(args.output, overwrite=args.overwrite, inputs=scan.files)
    if args.preview is not None:
        preview.check(Path(args.preview), args.overwrite, scan.files)
    prepared = steps.prepare_scan(scan, args, method.noise(args))
    A = Projector(prepared.geometry, steps.image_side(prepared, args), kernel=args.kernel)
    name, options = method.choose(args, prepared, A.pixel_size)
    report(steps.describe_scan(scan) + steps.describe_plan(scan, prepared, args))
    summary = _volume.run(
        prepared.source,
        A,
        args.output,
        method=name,
        options=options,
        memory=memory,
        overwrite=args.overwrite,
        threads=args.threads,
        scheduler=args.scheduler,
        progress=not args.quiet,
        slice_spacing=prepared.slice_spacing,
        unit=scan.unit,
        metadata={
            "input": Path(args.input).absolute().name,
            "data": prepared.data,
            "center": prepared.center,
            "rows": prepared.rows.tolist()[:: max(1, len(prepared.rows) - 1)],
            "bin": args.bin,
            "view_step": args.view_step,
            "steps": prepared.steps,
        },
    )
    if args.preview is not None:
        preview.draw(Path(args.preview), summary, A.pixel_size, scan.unit)
    lines = [("resumed", f"{summary.resumed} slices were done before")] if summary.resumed else []
    if summary.alpha:
        lines.append(("alpha", f"{summary.alpha:.4g}"))
    if summary.stop_reason:
        lines.append(("stopped", summary.stop_reason))
    report([*lines, ("wrote", f"{args.output} in {time.perf_counter() - started:.1f} s")])
    return 0
