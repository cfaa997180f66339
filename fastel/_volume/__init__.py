"""Whole volumes: chunks under a memory budget, stored outputs, resuming and Dask.

Call `check_output` before any long work, and then `run`. Faults of the user's making are raised as
`ValueError`, `OSError`, `MemoryError` or `ImportError`, with a message of one line.
"""

import importlib
from typing import TYPE_CHECKING

from fastel._volume.describe import describe_files
from fastel._volume.output import check_output
from fastel._volume.plan import parse_memory
from fastel._volume.source import Frames, Source

if TYPE_CHECKING:
    from fastel._volume.engine import Summary, run

__all__ = ["Frames", "Source", "Summary", "check_output", "describe_files", "parse_memory", "run"]


def __getattr__(name: str) -> object:
    # Every solver imports `lazy`, and should not wait for the engine and all the other solvers.
    if name in ("Summary", "run"):
        return getattr(importlib.import_module("fastel._volume.engine"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
