"""The threads of one process: their limit, and work that goes on beside the solver's."""

from __future__ import annotations

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

from fastel._jit import thread_count, thread_limit

Item = TypeVar("Item")
Data = TypeVar("Data")
Found = TypeVar("Found")
Arguments = ParamSpec("Arguments")


@contextlib.contextmanager
def limited(threads: int | None) -> Iterator[None]:
    """Keep the kernels and BLAS within a number of threads."""
    if threads is None:
        yield
        return
    from threadpoolctl import threadpool_limits

    with thread_limit(threads), threadpool_limits(thread_count(), user_api="blas"):
        yield


class _Helpers:
    """Threads that keep their caller's context, and share its limit on threads."""

    def __init__(self, count: int) -> None:
        self._pool, self._share = ThreadPoolExecutor(count), thread_count() // count

    def start(
        self, function: Callable[Arguments, Found], *args: Arguments.args, **named: Arguments.kwargs
    ) -> Future[Found]:
        def call() -> Found:
            with thread_limit(self._share):
                return function(*args, **named)

        return self._pool.submit(contextvars.copy_context().run, call)

    def close(self) -> None:
        """Wait for what has begun, and drop the rest."""
        self._pool.shutdown(cancel_futures=True)


def side_by_side(
    task: Callable[[Item], Found], items: Sequence[Item], count: int
) -> Iterator[Found]:
    """Yield each item's result in order, working on ``count`` of them at a time."""
    if count == 1:
        yield from map(task, items)
        return
    with contextlib.closing(_Helpers(count)) as helpers:
        for future in [helpers.start(task, item) for item in items]:
            yield future.result()


def overlapped(
    read: Callable[[Item], Data],
    solve: Callable[[Item, Data], Found],
    store: Callable[[Item, Found], None],
    items: Sequence[Item],
) -> None:
    """Solve each item while the next is read and the last is stored."""
    with contextlib.closing(_Helpers(1)) as reader, ThreadPoolExecutor(1) as writer:
        ahead, stored = reader.start(read, items[0]), writer.submit(lambda: None)
        for item, following in itertools.zip_longest(items, items[1:]):
            data = ahead.result()
            if following is not None:
                ahead = reader.start(read, following)
            found = solve(item, data)
            stored.result()
            stored = writer.submit(store, item, found)
            del data, found
        stored.result()
