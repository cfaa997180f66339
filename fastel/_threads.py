"""NumPy work on all cores: it releases the interpreter's lock for large arrays."""

from __future__ import annotations

import contextvars
import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from fastel._checks import Array
from fastel._jit import thread_count, thread_limit

Item = TypeVar("Item")
Result = TypeVar("Result")

_BLOCK = 2**17  # values of each array, which stay in cache from one operation to the next
_FEWEST_BLOCKS = 4  # below this, starting threads costs more than they save


def each(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """``[work(item) for item in items]``, with the caller's threads shared among the items."""
    items = list(items)
    threads = thread_count() if len(items) > 1 else 1
    workers = min(threads, len(items))
    if workers <= 1:
        return [work(item) for item in items]
    context = contextvars.copy_context()

    def shared(item: Item) -> Result:
        with thread_limit(threads // workers):
            return context.copy().run(work, item)

    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(shared, items))
    finally:
        pool.shutdown(cancel_futures=True)  # an error or Ctrl-C does not wait for the rest


def transform_threads(array: Array) -> int:
    """The ``workers`` with which SciPy transforms this array soonest."""
    return thread_count() if array.size > _BLOCK else 1


def by_rows(work: Callable[..., Result], *arrays: Array) -> list[Result]:
    """``work`` on blocks of the arrays' rows, which is their second last axis.

    The first array sets the blocks, whatever the number of threads. One that has a single row, or
    no such axis, is passed whole, to be broadcast.
    """
    rows = arrays[0].shape[-2]
    if arrays[0].size < _FEWEST_BLOCKS * _BLOCK:
        return [work(*arrays)]
    step = math.ceil(_BLOCK * rows / arrays[0].size)

    def block(start: int) -> Result:
        return work(
            *(
                a[..., start : start + step, :] if np.shape(a)[-2:-1] == (rows,) else a
                for a in arrays
            )
        )

    return each(block, range(0, rows, step))
