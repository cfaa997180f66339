"""Letting a solver take a Dask array, at no cost to those who pass none."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

Solver = TypeVar("Solver", bound=Callable[..., Any])


def accepts_dask(function: Solver) -> Solver:
    """Wrap a solver so that a Dask array in gives a lazy image out.

    The wrapper must be exported as ``fastel.<name>``, which is where pickle looks for it.
    """

    @functools.wraps(function)
    def wrapper(*args: Any, **options: Any) -> Any:
        # Nobody can hold a Dask array without having imported its module.
        kind = getattr(sys.modules.get("dask.array"), "Array", ())
        if any(isinstance(value, kind) for value in (*args[:1], *options.values())):
            given = inspect.signature(function).bind(*args, **options).arguments
            data, A = (given.pop(name) for name in list(given)[:2])
            if isinstance(data, kind):
                from fastel._volume.graph import lazy_result

                return lazy_result(function.__name__, data, A, given)
        return function(*args, **options)

    wrapper.__module__ = "fastel"
    return cast(Solver, wrapper)
