"""``fastel run``: run an unchanged script with fastel's functions swapped in."""

from __future__ import annotations

import argparse
import atexit
import builtins
import contextlib
import os
import runpy
import sys
import types
from collections.abc import Sequence
from importlib.machinery import PathFinder, SourceFileLoader

_LAUNCHERS = (__name__, "runpy")  # whose frames a traceback leaves out
_EXAMPLES = """\
examples:
  fastel run mlem.py
  fastel run reconstruct.py scan.npy --iterations 50
  fastel run --use-cuda odl_cone_beam.py
"""


class _Command(argparse.Action):
    """Takes the script and all that follows it, untouched."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Sequence[str] | None,
        option_string: str | None = None,
    ) -> None:
        words = list(values or ())
        if not (words := words[1:] if words[:1] == ["--"] else words):
            parser.error("the following arguments are required: script")
        setattr(namespace, self.dest, words)


def add_parser(subparsers: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "run",
        help="speed up an unchanged scikit-image or ASTRA script",
        usage="%(prog)s [-h] [--use-cuda] [--eager] script [arguments ...]",
        description="Run a Python script with scikit-image's radon, iradon and iradon_sart\n"
        "and ASTRA's 2D and 3D algorithms computed by fastel. An installed library\n"
        "keeps the calls until there is enough work to pay for starting fastel. At the\n"
        "end, report on stderr what was accelerated.",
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
    parser.add_argument(
        "--use-cuda",
        action="store_true",
        help="let astra.use_cuda() be true without a GPU, for libraries that ask it, such as ODL",
    )
    parser.add_argument(
        "--eager",
        action="store_true",
        help="use fastel from the first call on, even if the script is too short to gain",
    )
    parser.set_defaults(func=_run)


def _run(args: argparse.Namespace) -> int:
    from fastel.compat import _accelerate, _usage

    script = args.argv[0]
    if not os.path.exists(script):
        print(f"fastel: error: can't open {script!r}: no such file", file=sys.stderr)
        return 2
    # The swap is never undone, and the report comes last: threads and exit handlers may still work.
    _usage.use_cuda, _usage.thrifty = args.use_cuda, not args.eager
    _usage.open_journal()
    atexit.register(_report)
    _accelerate.start()
    sys.argv = list(args.argv)
    try:
        _execute(script)
    except (Exception, KeyboardInterrupt) as error:
        frames = error.__traceback__
        while frames is not None and frames.tb_frame.f_globals.get("__name__") in _LAUNCHERS:
            frames = frames.tb_next
        sys.excepthook(type(error), error.with_traceback(frames), frames)
        if isinstance(error, Exception):
            return 1
        sys.excepthook = lambda *_: None
        raise  # Python then ends by the signal, which tells a shell to stop its loop
    return 0


def _execute(script: str) -> None:
    """Run a script as ``python script`` would."""
    path = os.path.abspath(script)
    if not sys.flags.safe_path:
        del sys.path[0]
    if os.path.isdir(path) or path.endswith((".zip", ".pyz")):
        runpy.run_path(script, run_name="__main__")
        return
    if not sys.flags.safe_path:
        sys.path.insert(0, os.path.dirname(os.path.realpath(path)))
        _forget_namesakes(sys.path[0])
    if path.endswith(".pyc"):
        runpy.run_path(script, run_name="__main__")
        return
    # Unlike runpy's, this module stays `__main__` after the last line, as pickling needs.
    main = sys.modules["__main__"] = types.ModuleType("__main__")
    loader = SourceFileLoader("__main__", path)
    vars(main).update(
        __file__=path, __loader__=loader, __cached__=None, __builtins__=builtins, __annotations__={}
    )
    exec(compile(loader.get_data(path), path, "exec", dont_inherit=True), vars(main))


def _forget_namesakes(folder: str) -> None:
    """Let the script's neighbours win over modules that only this command has imported."""
    names = list(sys.modules)
    # They are in the order of import, and Python's own start ends with `site`.
    for name in names[names.index("site") + 1 if "site" in names else 0 :]:
        if "." not in name and name not in ("fastel", "__main__", *sys.builtin_module_names):
            spec = PathFinder.find_spec(name, [folder])
            if spec is not None and spec.origin is not None:
                del sys.modules[name]


def _report() -> None:
    from fastel.compat import _usage

    if os.getpid() != _usage.reporter:  # a forked child
        return
    _usage.close_journal()
    calls = sorted(_usage.calls.items())
    done = [f"{name} ({count} call{'s' * (count != 1)})" for name, count in calls]
    nothing = "nothing" + ": the script made no call that fastel speeds up" * (not _usage.notes)
    # The script may have closed its stderr, or pointed it at a file of its own.
    with contextlib.suppress(OSError, ValueError):
        for line in (f"accelerated {', '.join(done) or nothing}", *_usage.notes):
            print(f"fastel: {line}", file=sys.__stderr__ or sys.stderr)
