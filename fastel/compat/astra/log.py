"""Errors, warnings and the log."""

from __future__ import annotations

import os
import re
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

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


def caution(message: str) -> None:
    """Warn of something that ASTRA would log, or pass over."""
    try:
        _checks.warn(message)
    except UserWarning:
        if not _usage.swapped:
            raise
        # The script makes errors of warnings, and ran on ASTRA all the same.
        print(f"fastel: warning: {message}", file=sys.stderr)


# ASTRA's log. fastel's own warnings are Python's, and do not go through it.


STDOUT, STDERR = 1, 2
DEBUG, INFO, WARN, ERROR = range(4)
_LEVELS = ("Debug", "Info", "Warning", "Error")


@dataclass
class _Sink:
    format: str
    target: int | str | None = None  # a stream's number, or a path
    level: int = INFO
    enabled: bool = True

    def direct(self, target: int | str, level: int) -> None:
        if level not in range(len(_LEVELS)):
            raise AstraError(f"level must be DEBUG, INFO, WARN or ERROR, not {level!r}")
        self.target, self.level = target, level

    def write(self, level: int, fields: dict[str, str]) -> None:
        if not self.enabled or self.target is None or level < self.level:
            return
        text = re.sub("%(.)", lambda found: fields.get(found[1], ""), self.format)
        if isinstance(self.target, str):
            with open(self.target, "a", encoding="utf-8") as file:
                file.write(text)
        else:
            print(text, end="", file=sys.stdout if self.target == STDOUT else sys.stderr)


_screen, _file = _Sink("%l: %m\n", STDERR), _Sink("%d %t %f(%n): %l: %m\n")


def _log(level: int, message: str) -> None:
    caller = sys._getframe(2)
    fields = {"m": str(message), "l": _LEVELS[level], "%": "%", "n": str(caller.f_lineno)}
    fields |= {"f": os.path.basename(caller.f_code.co_filename)}
    fields |= {"d": time.strftime("%Y-%m-%d"), "t": time.strftime("%H:%M:%S")}
    for sink in (_screen, _file):
        sink.write(level, fields)


def debug(message: str) -> None:
    """Log a detail."""
    _log(DEBUG, message)


def info(message: str) -> None:
    """Log a message."""
    _log(INFO, message)


def warn(message: str) -> None:
    """Log a warning."""
    _log(WARN, message)


def error(message: str) -> None:
    """Log an error, without raising one."""
    _log(ERROR, message)


def _switch(enabled: bool, *sinks: _Sink) -> Callable[[], None]:
    def switch() -> None:
        """Turn logging on or off."""
        for sink in sinks:
            sink.enabled = enabled

    return switch


enable, disable = _switch(True, _screen, _file), _switch(False, _screen, _file)
enableScreen, disableScreen = _switch(True, _screen), _switch(False, _screen)
enableFile, disableFile = _switch(True, _file), _switch(False, _file)


def setFormatScreen(fmt: str) -> None:
    """Lay out a line: %m is the message, %l the level, %f(%n) the caller, and %d %t the time."""
    _screen.format = fmt if fmt.endswith("\n") else f"{fmt}\n"


def setFormatFile(fmt: str) -> None:
    """As `setFormatScreen`, for the file."""
    _file.format = fmt if fmt.endswith("\n") else f"{fmt}\n"


def setOutputScreen(fd: int, level: int) -> None:
    """Log from ``level`` up to `STDOUT` or `STDERR`."""
    if fd not in (STDOUT, STDERR):
        raise AstraError(f"fd must be STDOUT or STDERR, not {fd!r}")
    _screen.direct(fd, level)


def setOutputFile(filename: str, level: int) -> None:
    """Log from ``level`` up to the end of a file."""
    open(filename, "a").close()  # to fail now, if at all
    _file.direct(os.path.abspath(filename), level)
