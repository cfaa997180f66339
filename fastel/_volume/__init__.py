"""Whole volumes: chunks under a memory budget, stored outputs, resuming and Dask.

Call `check_output` before any long work, and then `run`. Faults of the user's making are raised as
`ValueError`, `OSError`, `MemoryError` or `ImportError`, with a message of one line.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fastel._volume.describe import describe_files
    from fastel._volume.engine import Summary, run
    from fastel._volume.output import check_output
    from fastel._volume.plan import parse_memory
    from fastel._volume.source import Source

__all__ = ["Source", "Summary", "check_output", "describe_files", "parse_memory", "run"]

# Every solver imports `lazy`, and should not wait for the engine, the formats and the readers.
_HOMES = {
    "Source": "source",
    "Summary": "engine",
    "check_output": "output",
    "describe_files": "describe",
    "parse_memory": "plan",
    "run": "engine",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
