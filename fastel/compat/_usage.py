"""A tally of the work that the drop-in modules have done, for the report of ``fastel run``."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

calls: collections.Counter[str] = collections.Counter()
left_to_astra: dict[str, str] = {}
"""The algorithms that an installed ASTRA ran itself, and why."""


def record(name: str) -> None:
    """Count one call."""
    calls[name] += 1


def counted(function: Callable[P, T]) -> Callable[P, T]:
    """Count the calls of a stand-in for a function of ``skimage.transform``."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        result = function(*args, **kwargs)
        record(f"skimage.transform.{function.__name__}")
        return result

    return wrapper
