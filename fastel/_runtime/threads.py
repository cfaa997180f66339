"""NumPy work on all cores: it releases the interpreter's lock for large arrays."""

from __future__ import annotations

import collections
import contextvars
import functools
import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from fastel._checks import Array
from fastel._runtime.jit import thread_count, thread_limit

Item = TypeVar("Item")
Result = TypeVar("Result")

_BLOCK = 2**17  # values of each array, which stay in cache from one operation to the next
_FEWEST_BLOCKS = 4  # below this, starting threads costs more than they save


def each(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    most: int | None = None,
    failed: threading.Event | None = None,
) -> list[Result]:
    """``[work(item) for item in items]``, with the caller's threads shared among the items.

    At ``most`` so many run at once. On an error or Ctrl-C ``failed`` is set, for long work to stop.
    """
    items = list(items)
    threads = thread_count() if len(items) > 1 else 1
    workers = min(threads, len(items), most or threads)
    if workers <= 1:
        return [work(item) for item in items]
    context, waiting = contextvars.copy_context(), collections.deque(enumerate(items))
    results: dict[int, Result] = {}

    def abandon() -> None:
        waiting.clear()
        if failed is not None:
            failed.set()

    def drain() -> None:
        try:
            with thread_limit(threads // workers):
                while (task := _next(waiting)) is not None:
                    results[task[0]] = context.copy().run(work, task[1])
        except BaseException:
            abandon()
            raise

    # The caller works too, so a helper that never starts is not missed, however calls are nested.
    helpers = [_pool(os.getpid()).submit(drain) for _ in range(workers - 1)]
    try:
        drain()
        wait([helper for helper in helpers if not helper.cancel()])
    except BaseException:
        abandon()
        wait([helper for helper in helpers if not helper.cancel()])
        raise
    for helper in helpers:
        if not helper.cancelled():
            helper.result()
    return [results[index] for index in range(len(items))]


def _next(waiting: collections.deque[Item]) -> Item | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@functools.lru_cache(maxsize=1)
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads that last from call to call. A forked process needs its own."""
    return ThreadPoolExecutor(os.cpu_count(), "fastel")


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
