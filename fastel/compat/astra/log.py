"""Errors and warnings."""

from __future__ import annotations

import sys

from fastel import _checks
from fastel.compat import _usage


class AstraError(Exception):
    """A bad identifier or configuration."""


class NotSupported(AstraError, NotImplementedError):
    """A part of ASTRA that fastel lacks."""

    @property
    def subject(self) -> str:
        """What was asked for."""
        return self.args[0][0].lower() + self.args[0][1:]

    def __str__(self) -> str:
        details = "".join(f": {detail}" for detail in self.args[1:])
        return f"{self.args[0]} is not supported by fastel.compat.astra{details}"


class MissingName(NotSupported, AttributeError):
    """A function or module that is not provided."""


def warn(message: str) -> None:
    """Warn of something that ASTRA would log, or pass over."""
    try:
        _checks.warn(message)
    except UserWarning:
        if not _usage.swapped:
            raise
        # The script makes errors of warnings, and ran on ASTRA all the same.
        print(f"fastel: warning: {message}", file=sys.stderr)
