"""The ``fastel`` command. Each sub-command is a module that imports its tools only when it runs."""

from __future__ import annotations

import argparse
import importlib
import importlib.util
import os
import sys
from collections.abc import Sequence

from fastel._version import __version__

_COMMANDS = ("reconstruct", "info", "demo", "run")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of every sub-command."""
    parser = argparse.ArgumentParser(
        prog="fastel",
        description="Fast regularised tomographic reconstruction on CPUs.",
        epilog="Each command has its own --help, with examples.",
    )
    parser.add_argument("--version", action="version", version=f"fastel {__version__}")
    subparsers = parser.add_subparsers(title="commands", dest="command", required=True)
    for name in _COMMANDS:
        if importlib.util.find_spec(f"{__name__}.{name}"):
            importlib.import_module(f"{__name__}.{name}").add_parser(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    args = build_parser().parse_args(argv)
    # A user's script fails as it would under python, with its own traceback.
    if args.command == "run" or os.environ.get("FASTEL_DEBUG"):
        return int(args.func(args))
    try:
        return int(args.func(args))
    except (ValueError, OSError, ImportError, MemoryError) as error:
        message = " ".join(str(error).splitlines()) or type(error).__name__
        print(f"fastel: error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("fastel: interrupted", file=sys.stderr)
        return 130
