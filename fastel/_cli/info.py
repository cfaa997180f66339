"""``fastel info``: what a file holds, and what ``fastel reconstruct`` would do with it."""

from __future__ import annotations

import argparse

from fastel._cli.options import Commands, add_options, options_of
from fastel._pipeline.flags import SCAN_GROUPS

_EXAMPLES = """examples:
  fastel info scan.h5
  fastel info projections/ --flats flats/ --angles 0:180
"""


def add_parser(subparsers: Commands) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "info",
        help="show what a scan holds, and what reconstruct would do with it",
        description="Show what a scan holds, what is assumed about it, and where its axis is.",
        usage="%(prog)s INPUT [options]",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add_options(parser, SCAN_GROUPS)
    parser.set_defaults(func=_info)


def _info(args: argparse.Namespace) -> int:
    from fastel._io.errors import NeedsOption
    from fastel._pipeline import job, opening
    from fastel._pipeline.report import lines, table, voice

    options = options_of(args)
    scan = opening.open_scan(args.input, options)
    report, needed = opening.describe(scan), []
    try:
        job.plan(scan, options, report)
    except NeedsOption as question:
        needed = [("needed", str(question))]
    finally:  # what was found helps with an error too
        print(table([("input", args.input), *lines(report), *needed]), flush=True)
    voice(report.doubted, strict=False)
    return 0
