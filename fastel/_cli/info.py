"""``fastel info``: what a file holds, and what ``fastel reconstruct`` would do with it."""

from __future__ import annotations

import argparse
from typing import Any

from fastel._cli.options import add_scan_options

_EXAMPLES = """examples:
  fastel info scan.h5
  fastel info projections/ --flats flats/ --angles 0:180
"""


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "info",
        help="show what a scan holds, and what reconstruct would do with it",
        description="Show what a scan holds, what is assumed about it, and where its axis is.",
        usage="%(prog)s INPUT [options]",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add_scan_options(parser)
    parser.set_defaults(func=_info)


def _info(args: argparse.Namespace) -> int:
    from fastel._cli.scan import describe_plan, describe_scan, open_scan, prepare_scan, show
    from fastel._io.errors import NeedsOption

    scan = open_scan(args)
    show([("input", args.input), *describe_scan(scan)])
    try:
        show(describe_plan(scan, prepare_scan(scan, args, args.noise), args))
    except NeedsOption as question:
        show([("needed", str(question))])
    return 0
