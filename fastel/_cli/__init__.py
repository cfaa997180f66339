"""The ``fastel`` command. A sub-command imports its tools only when it runs."""

from __future__ import annotations

import argparse
import contextlib
import gc
import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from fastel._spelling import as_command
from fastel._version import __version__

_MODULES = ("scan", "demo", "run", "compile")
# The flags of version 0.1 that newer ones begin like, by their shortest abbreviation.
_ABBREVIATED = {
    "--b": "--bin",
    "--c": "--center",
    "--e": "--endpoint",
    "--p": "--pixel-size",
    "--so": "--source-origin",
    "--st": "--stripes",
    "--t": "--threads",
    "--u": "--unit",
    "--v": "--view-step",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fastel: error: {message} (see {self.prog} --help)\n")


def build_parser(modules: Sequence[str] = _MODULES) -> argparse.ArgumentParser:
    """Return the parser of the sub-commands in some modules."""
    parser = _Parser(
        prog="fastel",
        description="Fast regularised tomographic reconstruction on CPUs.",
        epilog="Each command has its own --help, with examples.",
    )
    parser.add_argument("--version", action="version", version=f"fastel {__version__}")
    subparsers = parser.add_subparsers(title="commands", dest="command", required=True)
    for name in modules:
        importlib.import_module(f"{__name__}.{name}").add_parser(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    return _call(_parse(list(sys.argv[1:] if argv is None else argv)))


def process() -> NoReturn:
    """Be the command, in a process that does nothing else."""
    if on_a_scan := sys.argv[1:2] in (["info"], ["reconstruct"]):
        from fastel._runtime.threads import start_blas_on_one_thread

        start_blas_on_one_thread()
    args = _parse(sys.argv[1:])
    if on_a_scan:
        # Searching the imported modules for garbage, again and again, would take a tenth of `info`.
        gc.disable()
        try:
            with contextlib.suppress(ImportError):  # the command then reports it
                importlib.import_module("fastel._pipeline.api")
        except KeyboardInterrupt:
            sys.exit(_interrupted())
        gc.freeze()
        gc.enable()
    sys.exit(_call(args))


def _parse(words: list[str]) -> argparse.Namespace:
    if words[:1] == ["run"]:  # the other commands would import NumPy before the user's script
        return build_parser(["run"]).parse_args(words)
    return build_parser().parse_args(_join_ranges([_spelt_out(word) for word in words]))


def _call(args: argparse.Namespace) -> int:
    if args.command == "run":  # a user's script fails as it would under python
        return int(args.func(args))
    if hasattr(sys.stdout, "reconfigure"):  # a file's name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), as_command():
            warnings.showwarning = _show_warning
            return int(args.func(args))
    except BrokenPipeError:  # as in `fastel info scan.h5 | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, MemoryError) as error:
        if os.environ.get("FASTEL_DEBUG"):
            raise
        message = str(error) or type(error).__name__
        if isinstance(error, OSError) and error.filename and error.strerror:
            message = f"{error.filename}: {error.strerror}"
        _say("error", message)
        return 1
    except KeyboardInterrupt:
        return _interrupted()


def _interrupted() -> int:
    print("fastel: interrupted", file=sys.stderr)
    return 130


def _spelt_out(word: str) -> str:
    """Keep the meaning of an abbreviation that newer flags would make ambiguous."""
    start, equals, value = word.partition("=")
    for shortest, flag in _ABBREVIATED.items():
        if start.startswith(shortest) and flag.startswith(start):
            return flag + equals + value
    return word


def _join_ranges(words: list[str]) -> list[str]:
    """argparse takes the range in ``--angles -90:90`` for an option, unless it is joined on."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1].startswith("--") and re.match(r"-[\d.]+[:,]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _say(kind: str, message: object) -> None:
    print(f"fastel: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    _say("warning", message)
