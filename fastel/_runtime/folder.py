"""Where compiled kernels are kept, and which jobs have theirs there. This needs no Numba."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.util
import os
import sys
import tempfile
from pathlib import Path

from fastel._version import __version__

used: set[str] = set()
"""The kernels' files that this process has asked for."""


def _users_cache() -> str:
    """Where Numba keeps the code of packages whose own folder cannot be written."""
    if sys.platform == "win32":
        return os.path.join(os.environ.get("LOCALAPPDATA", "~"), "numba", "Cache")
    if sys.platform == "darwin":
        return "~/Library/Caches/numba"
    return os.path.join(os.environ.get("XDG_CACHE_HOME", "~/.cache"), "numba")


@functools.cache
def writable() -> Path | None:
    """The first that can be written: the user's choice, the package's own, the user's cache."""
    config = getattr(sys.modules.get("numba"), "config", None)
    choice = getattr(config, "CACHE_DIR", None) or os.environ.get("NUMBA_CACHE_DIR")
    chosen = [Path(choice, "fastel")] if choice else []
    own = Path(__file__).parents[1] / "__pycache__"
    for folder in (*chosen, own, Path(os.path.expanduser(_users_cache()), "fastel")):
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder.absolute()
    return None


def _marker(job: str) -> Path:
    """The file that lists a job's kernels. Their own names cannot be known without Numba."""
    folder, numba = writable(), importlib.util.find_spec("numba")
    if folder is None or numba is None or numba.origin is None:
        raise FileNotFoundError(job)
    installed = os.stat(numba.origin).st_mtime_ns
    build = job, __version__, sys.implementation.cache_tag, installed
    return folder / f"{hashlib.sha256(repr(build).encode()).hexdigest()[:24]}.job"


def mark(job: str) -> None:
    """Record that the kernels used so far are enough for a job."""
    with contextlib.suppress(OSError):
        _marker(job).write_text("\n".join(sorted(used)))


def is_marked(job: str) -> bool:
    """Whether a job has been marked, and its kernels are still there."""
    try:
        marker = _marker(job)
        return all((marker.parent / name).exists() for name in marker.read_text().split())
    except (OSError, ValueError):
        return False
