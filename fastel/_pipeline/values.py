"""The values that options take, in Python and as the words of a command."""

from __future__ import annotations

import contextlib
import math
import numbers
import operator
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

Indices = tuple[int | slice, ...]


@dataclass(frozen=True)
class OptionValue:
    """What an option accepts. Both functions refuse by TypeError or ValueError."""

    wanted: str  # completes "must be ..."
    convert: Callable[[object], object]  # from a Python value to the one that is kept
    read: Callable[[str], object] = str  # from a word to a Python value
    choices: tuple[str, ...] | None = None


def _instance(*kinds: type) -> Callable[[object], object]:
    def convert(value: object) -> object:
        if not isinstance(value, kinds):
            raise TypeError
        return value

    return convert


def _real(value: object) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError
    if not math.isfinite(value):
        raise ValueError
    return float(value)


def _integer(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError
    return operator.index(value)


def number(wanted: str, accepts: Callable[[float], bool], *, whole: bool = False) -> OptionValue:
    """A finite number that `accepts` agrees to."""

    def convert(value: object) -> float:
        result = _integer(value) if whole else _real(value)
        if not accepts(result):
            raise ValueError
        return result

    return OptionValue(wanted, convert, int if whole else float)


def choice(*names: str) -> OptionValue:
    """One of some words."""

    def convert(value: object) -> object:
        if TEXT.convert(value) not in names:
            raise ValueError
        return value

    return OptionValue(f"one of {', '.join(map(repr, names))}", convert, choices=names)


def passed_on(wanted: str) -> OptionValue:
    """A value that is checked by the function that it is passed to."""
    return OptionValue(wanted, lambda value: value)


def or_auto(kind: OptionValue, meaning: str | None = None) -> OptionValue:
    """Also the word ``auto``, which is kept as `meaning`."""

    def convert(value: object) -> object:
        return meaning if isinstance(value, str) and value == "auto" else kind.convert(value)

    return OptionValue(
        f"{kind.wanted} or 'auto'",
        convert,
        lambda word: word if word == "auto" else kind.read(word),
    )


def _index(value: object) -> int | slice:
    """An index or a forward slice, from that, a range, or text such as ``10:20``."""
    if isinstance(value, str):
        if ":" not in value:
            return int(value)
        value = slice(*(int(part) if part.strip() else None for part in value.split(":")))
    if not isinstance(value, slice | range):
        return _integer(value)
    ends = [None if end is None else _integer(end) for end in (value.start, value.stop, value.step)]
    if ends[2] is not None and ends[2] < 1:
        raise ValueError
    return slice(*ends)


def _rows(value: object) -> slice:
    index = _index(value)
    return index if isinstance(index, slice) else slice(index, index + 1 or None)


def _indices(value: object) -> Indices:
    if isinstance(value, str):
        value = value.split(",")
    several = isinstance(value, Iterable) and not isinstance(value, range)
    return tuple(map(_index, value if several else [value]))  # type: ignore[arg-type,call-overload]


def _numbers(value: object) -> tuple[float, ...]:
    if isinstance(value, str):
        value = _words(value)
    result = tuple(map(_real, value if isinstance(value, Iterable) else [value]))
    if not result:
        raise ValueError
    return result


def _words(text: str) -> list[float]:
    return [float(word) for word in text.split(",")]


def _map(value: object) -> object:
    """A word that names no file may be a number. All else is checked when it is read."""
    if isinstance(value, str) and not os.path.exists(value):
        with contextlib.suppress(ValueError):
            return float(value)
    return value


def picked(indices: Indices, count: int) -> np.ndarray:
    """Which of so many frames the indices name. One that is out of range is an IndexError."""
    chosen = np.zeros(count, bool)
    for index in indices:
        chosen[index] = True
    return chosen


SWITCH = OptionValue("True or False", lambda value: bool(_instance(bool, np.bool_)(value)))
TEXT = OptionValue("text", _instance(str))
PATH = OptionValue("a path", _instance(str, os.PathLike))
MAP = OptionValue("a number, a path or an array", _map)
FINITE = number("a number", lambda value: True)
POSITIVE = number("a number above zero", lambda value: value > 0)
NON_NEGATIVE = number("zero or more", lambda value: value >= 0)
COUNT = number("a whole number above zero", lambda value: value > 0, whole=True)
WHOLE = number("a whole number, zero or more", lambda value: value >= 0, whole=True)
NUMBERS = OptionValue("one or more numbers, as in 1,0.2", _numbers, _words)
ROWS = OptionValue("ROW or START:STOP[:STEP], with a step of at least 1", _rows)
INDICES = replace(ROWS, wanted="indices or ranges, as in 3,10:20", convert=_indices)
