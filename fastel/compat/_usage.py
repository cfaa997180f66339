"""What the drop-in modules have done, for the report of ``fastel run``."""

from __future__ import annotations

import collections
import contextlib
import functools
import os
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

calls: collections.Counter[str] = collections.Counter()
notes: dict[str, None] = {}
"""What did not run on fastel and why, once each and in order."""

swapped = False
"""Whether fastel stands in for libraries in a script that does not know of it."""
use_cuda = False
"""What ``astra.use_cuda()`` answers where there is no GPU."""
thrifty = False
"""Whether an installed library keeps the calls that would not pay for starting fastel."""

journal: str | None = None
"""The file in which workers leave their tally, since a pool may end them without notice."""
reporter = 0
"""The process that reads the journal."""


def record(name: str) -> None:
    """Count one call."""
    calls[name] += 1
    _pass_on("call", name)


def note(text: str) -> None:
    """Keep a line for the report."""
    if text not in notes:
        notes[text] = None
        _pass_on("note", " ".join(text.split()))


def _pass_on(kind: str, line: str) -> None:
    if journal and os.getpid() != reporter:
        with contextlib.suppress(OSError), open(journal, "a", encoding="utf-8") as file:
            file.write(f"{kind} {line}\n")


def open_journal() -> None:
    """Have this process's workers report to it. The file is made by the first that does."""
    global journal, reporter
    # `tempfile` would remember its folder before the script could choose one.
    folder = os.environ.get("TMPDIR") or os.environ.get("TEMP") or "/tmp"
    journal = os.path.join(os.path.abspath(folder), f"fastel-run-{os.urandom(12).hex()}")
    reporter = os.getpid()


def close_journal() -> None:
    """Add the workers' tally to this process's."""
    if journal is None or not os.path.exists(journal):
        return
    with open(journal, encoding="utf-8") as file:
        for line in file:
            kind, _, text = line.rstrip().partition(" ")
            (record if kind == "call" else note)(text)
    os.remove(journal)


def counted(function: Callable[P, T]) -> Callable[P, T]:
    """Count the calls of a stand-in for a function of ``skimage.transform``."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        result = function(*args, **kwargs)
        record(f"skimage.transform.{function.__name__}")
        return result

    return wrapper
