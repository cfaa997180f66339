"""Errors and warnings."""

from __future__ import annotations

import functools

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


@functools.cache
def _warn_about_cuda() -> None:
    warn(
        "ASTRA's CUDA projectors and algorithms run on the CPU in fastel: values differ slightly "
        "from a GPU's, and the choice of GPU has no effect"
    )
