"""``fastel reconstruct`` and ``fastel info``, whose flags are made from the library's options."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import TypeAlias

from fastel._pipeline.flags import GROUPS, SCAN_GROUPS, Flag
from fastel._pipeline.options import Options
from fastel._pipeline.values import SWITCH, OptionValue
from fastel._spelling import flag

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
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
_INFO_EXAMPLES = """examples:
  fastel info scan.h5
  fastel info projections/ --flats flats/ --angles 0:180
"""


def add_parser(subparsers: Commands) -> None:
    """Register both commands."""
    _add_reconstruct(subparsers)
    _add_info(subparsers)


def _add_options(parser: argparse.ArgumentParser, groups: Iterable[type] = GROUPS) -> None:
    """Add the input, and a flag for each option of some groups."""
    parser.add_argument(
        "input",
        metavar="INPUT",
        help="an HDF5 or NeXus, TIFF, PNG, FITS, EDF, NumPy, MATLAB, MRC, Nikon, SkyScan, GE, "
        "Interfile or DICOM file, a folder of images, or a quoted "
        "pattern such as 'scan/proj_*.tif'",
    )
    for group in groups:
        add = parser.add_argument_group(group.__doc__).add_argument
        for field in fields(group):
            spec: Flag = field.metadata["flag"]
            names = ["-q"] * (field.name == "quiet") + [flag(field.name)]
            if spec.value is not SWITCH:
                choices = spec.value.choices
                parse = str if choices else _parser_of(spec.value)
                add(*names, type=parse, choices=choices, metavar=spec.metavar, help=spec.help)
            elif field.default is None:  # the data decide unless told yes or no
                add(*names, action=argparse.BooleanOptionalAction, help=spec.help)
            else:
                add(*names, action="store_true", help=spec.help)


def _parser_of(kind: OptionValue) -> Callable[[str], object]:
    def parse(word: str) -> object:
        try:
            kind.convert(value := kind.read(word))
        except (TypeError, ValueError):
            raise argparse.ArgumentTypeError(f"must be {kind.wanted}, not {word!r}") from None
        return value

    return parse


def _options_of(args: argparse.Namespace) -> Options:
    """The options that were parsed."""
    return Options.of({field.name: getattr(args, field.name, None) for field in fields(Options)})


def _add_reconstruct(subparsers: Commands) -> None:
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
    _add_options(parser)
    parser.set_defaults(func=_reconstruct)


def _reconstruct(args: argparse.Namespace) -> int:
    from fastel._pipeline.job import Job
    from fastel._pipeline.report import lines, table

    started = time.perf_counter()
    job = Job.of(args.input, args.output, _options_of(args))
    planned = lines(job.report)
    if not args.quiet:
        print(table(planned), flush=True)
    job.run()
    if not args.quiet:
        outcome = [line for line in lines(job.report) if line not in planned]
        seconds = time.perf_counter() - started
        print(table([*outcome, ("wrote", f"{args.output} in {seconds:.1f} s")]), flush=True)
    return 0


def _add_info(subparsers: Commands) -> None:
    parser = subparsers.add_parser(
        "info",
        help="show what a scan holds, and what reconstruct would do with it",
        description="Show what a scan holds, what is assumed about it, and where its axis is.",
        usage="%(prog)s INPUT [options]",
        epilog=_INFO_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    _add_options(parser, SCAN_GROUPS)
    parser.set_defaults(func=_info)


def _info(args: argparse.Namespace) -> int:
    from fastel._io.errors import NeedsOption
    from fastel._pipeline import job
    from fastel._pipeline.report import lines, table, warn_or_refuse

    options = _options_of(args)
    scan = job.open_scan(args.input, options)
    report, needed = job.describe(scan), []
    try:
        job.estimate(job.plan(scan, options, report), options, report)
    except NeedsOption as question:
        needed = [("needed", str(question))]
    finally:  # what was found helps with an error too
        print(table([("input", args.input), *lines(report), *needed]), flush=True)
    warn_or_refuse(report.doubted, strict=False)
    return 0
