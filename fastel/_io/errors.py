"""How the readers word their errors."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class ScanError(ValueError):
    """A file cannot be read as a scan. The message is one line, and names the cause."""


class NeedsOption(ScanError):
    """A sound file leaves something open that only the user can tell."""


def option(name: str) -> str:
    """Name an option for users of both the library and the command."""
    return f"{name}= (--{name.replace('_', '-')})"


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report a decoder's failure, which may be of any class, with the file's name."""
    try:
        yield
    except (ScanError, FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise ScanError(
            f"cannot read {path} as {kind}; it may be truncated or damaged ({cause})"
        ) from error
