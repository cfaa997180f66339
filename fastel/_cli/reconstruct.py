"""``fastel reconstruct``: from the instrument's files to an image."""

from __future__ import annotations

import argparse
import time

from fastel._cli.options import Commands, add_options, options_of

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


def add_parser(subparsers: Commands) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "reconstruct",
        help="reconstruct a scan from its files",
        description=_DESCRIPTION,
        usage="%(prog)s INPUT -o OUTPUT [options]",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        help="a .tif, .h5, .npy, .zarr, .ome.zarr, .mrc or .nii name, or one without a suffix "
        "for a folder of TIFFs",
    )
    add_options(parser)
    parser.set_defaults(func=_reconstruct)


def _reconstruct(args: argparse.Namespace) -> int:
    from fastel._pipeline.job import Job
    from fastel._pipeline.report import lines, table

    started = time.perf_counter()
    job = Job.of(args.input, args.output, options_of(args))
    planned = lines(job.report)
    if not args.quiet:
        print(table(planned), flush=True)
    job.run()
    if not args.quiet:
        outcome = [line for line in lines(job.report) if line not in planned]
        seconds = time.perf_counter() - started
        print(table([*outcome, ("wrote", f"{args.output} in {seconds:.1f} s")]), flush=True)
    return 0
