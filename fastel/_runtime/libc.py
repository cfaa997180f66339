"""Calls of Linux's C library that Python does not wrap."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable


def linux_function(name: str) -> Callable[..., int] | None:
    """Return the C function, or None on a system that lacks it."""
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None
