"""Options named in messages as the caller would write them: in Python, or on the command line."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_command = ContextVar("command", default=False)


@contextmanager
def as_command() -> Iterator[None]:
    """Spell options as flags within this block."""
    token = _command.set(True)
    try:
        yield
    finally:
        _command.reset(token)


def flag(name: str) -> str:
    """The command's flag for a keyword."""
    return "--" + name.replace("_", "-")


def option(name: str, value: object = None) -> str:
    """``view_step=`` or ``--view-step``; with a value, ``data='emission'`` or ``--data emission``.

    True and False stand for a switch, such as ``--overwrite`` and ``--no-endpoint``.
    """
    if not _command.get():
        return f"{name}={'' if value is None else repr(value)}"
    if value is None or isinstance(value, bool):
        return flag(f"no_{name}" if value is False else name)
    return f"{flag(name)} {value}"
