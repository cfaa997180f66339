"""How the readers and writers word their errors."""

from __future__ import annotations

import importlib.util
import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from fastel import _spelling


class ScanError(ValueError):
    """A file cannot be read as a scan. The message is one line, and names the cause."""


class NeedsOption(ScanError):
    """A sound file leaves something open that only the user can tell."""


def option(name: str) -> str:
    """Name an option of `load`. In Python its flag is added, as released programs may match it."""
    spelt, flag = _spelling.option(name), _spelling.flag(name)
    return flag if spelt == flag else f"{spelt} ({flag})"


def listed(names: Iterable[str], most: int = 6) -> str:
    """The first few names, for a message."""
    first = list(itertools.islice(names, most + 1))
    return ", ".join(first[:most]) + ", ..." * (len(first) > most)


def require(package: str, kind: str, release: str = "") -> None:
    """Refuse a format whose optional package is not installed."""
    if importlib.util.find_spec(package) is None:
        raise ImportError(f"{kind} needs the package {package}: pip install {release or package}")


@contextmanager
def reading(path: Path, kind: str, *, quote: bool = True) -> Iterator[None]:
    """Report a decoder's failure, which may be of any class, with the file's name.

    Without `quote` the decoder's words are left out, as they may hold a patient's details.
    """
    try:
        yield
    except (ScanError, FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:
        cause = (quote and " ".join(str(error).split())) or type(error).__name__
        raise ScanError(
            f"cannot read {path} as {kind}; it may be truncated or damaged ({cause})"
        ) from (error if quote else None)
