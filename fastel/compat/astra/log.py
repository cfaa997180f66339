"""Errors and warnings."""

from __future__ import annotations

import warnings
from typing import Any

from fastel._checks import warn


class AstraError(Exception):
    """A bad identifier or configuration."""


class NotSupported(AstraError, NotImplementedError):
    """Something outside the 2D API that fastel provides."""

    @property
    def subject(self) -> str:
        """What was asked for."""
        return self.args[0][0].lower() + self.args[0][1:]

    def __str__(self) -> str:
        return (
            f"{self.args[0]} is not supported by fastel.compat.astra, which covers ASTRA's 2D API"
            + "".join(f": {detail}" for detail in self.args[1:])
        )


class MissingName(NotSupported, AttributeError):
    """A function or module that is not provided."""


_warned_under: Any = None


def _warn_about_cuda() -> None:
    """Warn once. As with Python's own rule, a ``catch_warnings`` block has its own count."""
    global _warned_under
    if _warned_under is warnings.filters:
        return
    _warned_under = warnings.filters
    warn(
        "ASTRA's CUDA projectors and algorithms run on the CPU in fastel: values differ slightly "
        "from a GPU's, and the choice of GPU has no effect"
    )
