"""The threads of one process: their limit, and work that goes on beside the solver's."""

from __future__ import annotations

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from fastel._runtime.jit import thread_count, thread_limit

Item = TypeVar("Item")
Data = TypeVar("Data")
Found = TypeVar("Found")


@contextlib.contextmanager
def limited(threads: int | None) -> Iterator[None]:
    """Keep the kernels and BLAS within a number of threads."""
    if threads is None:
        yield
        return
    from threadpoolctl import ThreadpoolController

    with thread_limit(threads):
        blas = ThreadpoolController().select(user_api="blas")
        with blas.limit(limits=min([thread_count(), *(one["num_threads"] for one in blas.info())])):
            yield


def overlapped(
    read: Callable[[Item], Data],
    solve: Callable[[Item, Data], Found],
    store: Callable[[Item, Found], None],
    items: Sequence[Item],
) -> None:
    """Solve each item while the next is read and the last is stored."""
    threads, context = thread_count(), contextvars.copy_context()

    def fetch(item: Item) -> Data:
        with thread_limit(threads):  # each thread has its own limit
            return context.run(read, item)

    with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
        ahead, stored = reader.submit(fetch, items[0]), writer.submit(lambda: None)
        for item, following in itertools.zip_longest(items, items[1:]):
            data = ahead.result()
            if following is not None:
                ahead = reader.submit(fetch, following)
            found = solve(item, data)
            stored.result()
            stored = writer.submit(store, item, found)
            del data, found
        stored.result()
