"""Progress: a bar on a terminal or in a notebook, and a few plain lines in a log."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

Advance = Callable[[int], object]
"""Tells of so many more units of work done."""

Forecast = Callable[[int, int, float, float], object]
"""Tells of a pass: its binning, its index, the passes left with it, and the share of it done."""

_LINES = 4  # in a log, after the first


def no_progress(count: int) -> None:
    """The `Advance` that shows nothing."""


def no_forecast(binning: int, index: int, left: float, share: float) -> None:
    """The `Forecast` that shows nothing."""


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


def duration(seconds: float) -> str:
    """A rough time, in words."""
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


@contextlib.contextmanager
def passes(shown: bool) -> Iterator[Forecast]:
    """Show the passes and the time left: on one line of a terminal, or a line each in a log."""
    if not shown:
        yield no_forecast
        return
    live, grid, started, first, line = _interactive(), 0, 0.0, 0.0, ""

    def forecast(binning: int, index: int, left: float, share: float) -> None:
        nonlocal grid, started, first, line
        now, changed = time.monotonic(), binning != grid
        if changed:
            grid, started, first = binning, now, index
        text = f"solving: pass {index + 1} of about {index + left:.0f}"
        if binning > 1:
            text = f"solving: a start on a grid binned by {binning}"
        elif index + share > first:
            each = (now - started) / (index + share - first)
            text += f", {duration(each * (left - share))} left"
        if live:
            print("\r" + text.ljust(len(line)), end="", file=sys.stderr, flush=True)
        elif changed or (binning == 1 and not share):
            print(text, file=sys.stderr, flush=True)
        line = text

    try:
        yield forecast
    finally:
        if live and line:
            print(file=sys.stderr, flush=True)
