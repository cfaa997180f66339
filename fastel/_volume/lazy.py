"""Letting a solver take a Dask array, at no cost to those who pass none."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import TypeVar, cast

Solver = TypeVar("Solver", bound=Callable[..., object])


def accepts_dask(function: Solver) -> Solver:
    """Wrap a solver so that a Dask array in gives a lazy image out.

    The wrapper must be exported as ``fastel.<name>``, which is where pickle looks for it.
    """
    leading = ("counts" if function.__name__ == "mlem" else "sinogram", "A")

    @functools.wraps(function)
    def wrapper(*args: object, **options: object) -> object:
        # Nobody can hold a Dask array without having imported its module.
        kind = getattr(sys.modules.get("dask.array"), "Array", ())
        by_name = leading[len(args) :]
        given = [*args, *(options[name] for name in by_name if name in options)]
        if len(given) == 2 and isinstance(given[0], kind):
            from fastel._volume.dask import lazy_result

            rest = {name: value for name, value in options.items() if name not in by_name}
            return lazy_result(function.__name__, given[0], given[1], rest)  # type: ignore[arg-type]
        return function(*args, **options)

    wrapper.__module__ = "fastel"
    return cast(Solver, wrapper)
