"""``fastel run``: run an unchanged script with fastel's functions swapped in."""

from __future__ import annotations

import argparse
import atexit
import builtins
import os
import runpy
import sys
import types
from importlib.machinery import SourceFileLoader
from typing import Any

_EXAMPLES = """\
examples:
  fastel run mlem.py
  fastel run reconstruct.py scan.npy --iterations 50
"""


class _Command(argparse.Action):
    """Takes the script and all that follows it, untouched."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        values = values[1:] if values[:1] == ["--"] else values
        if not values:
            parser.error("the following arguments are required: script")
        setattr(namespace, self.dest, values)


def add_parser(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "run",
        help="speed up an unchanged scikit-image or ASTRA script",
        usage="%(prog)s [-h] script [arguments ...]",
        description="Run a Python script with scikit-image's radon, iradon and iradon_sart\n"
        "and ASTRA's 2D algorithms computed by fastel. At the end, report on stderr\n"
        "what was accelerated.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "argv",
        metavar="script",
        nargs=argparse.REMAINDER,
        action=_Command,
        help="the script, and then its own arguments",
    )
    parser.set_defaults(func=_run)


def _run(args: argparse.Namespace) -> int:
    from fastel.compat._accelerate import Swaps

    script = args.argv[0]
    if not os.path.exists(script):
        print(f"fastel: error: can't open {script!r}: no such file", file=sys.stderr)
        return 2
    # The swap is never undone, and the report comes last: threads and exit handlers may still work.
    atexit.register(_report, os.getpid())
    Swaps().start()
    sys.argv = list(args.argv)
    try:
        _execute(script)
    except Exception as error:
        frames = error.__traceback__
        while frames is not None and frames.tb_frame.f_globals.get("__name__") in (
            __name__,
            "runpy",
        ):
            frames = frames.tb_next
        sys.excepthook(type(error), error.with_traceback(frames), frames)
        return 1
    return 0


def _execute(script: str) -> None:
    """Run a script as ``python script`` would."""
    path = os.path.abspath(script)
    if not sys.flags.safe_path:
        sys.path[0] = os.path.dirname(os.path.realpath(path))
    if os.path.isdir(path) or path.endswith((".zip", ".pyz", ".pyc")):
        runpy.run_path(script, run_name="__main__")
        return
    # Unlike runpy's, this module stays `__main__` after the last line, as pickling needs.
    main = sys.modules["__main__"] = types.ModuleType("__main__")
    loader = SourceFileLoader("__main__", path)
    vars(main).update(
        __file__=path, __loader__=loader, __cached__=None, __builtins__=builtins, __annotations__={}
    )
    exec(compile(loader.get_data(path), path, "exec", dont_inherit=True), vars(main))


def _report(process: int) -> None:
    from fastel.compat._usage import calls, left_to_astra

    if os.getpid() != process:  # a forked child
        return
    done = [f"{name} ({count} call{'s' * (count != 1)})" for name, count in sorted(calls.items())]
    nothing = "nothing: this process made no call that fastel speeds up"
    lines = [f"accelerated {', '.join(done) or nothing}"]
    lines += [f"left {name} to ASTRA: {reason}" for name, reason in left_to_astra.items()]
    for line in lines:
        print(f"fastel: {line}", file=sys.stderr)
