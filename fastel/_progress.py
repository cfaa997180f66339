"""Progress: a bar on a terminal or in a notebook, and a few plain lines in a log."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

Advance = Callable[[int], object]
"""Tells of so many more units of work done."""

_LINES = 4  # in a log, after the first


def no_progress(count: int) -> None:
    """The `Advance` that shows nothing."""


def _interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(
    shown: bool, label: str, total: int | None = None, unit: str = "iterations", done: int = 0
) -> Iterator[Advance]:
    """Count work towards ``total``, of which ``done`` was done before. Any thread may count."""
    if not shown:
        yield no_progress
    elif _interactive():
        from tqdm.auto import tqdm

        with tqdm(desc=label, total=total, initial=done, unit=f" {unit}") as bar:
            yield bar.update
    else:
        lock = threading.Lock()

        def advance(count: int) -> None:
            nonlocal done
            with lock:
                before, done = done, done + count
                if total and _LINES * done // total > _LINES * before // total:
                    print(f"{label}: {100 * done // total}%", file=sys.stderr, flush=True)

        print(label, file=sys.stderr, flush=True)
        yield advance
