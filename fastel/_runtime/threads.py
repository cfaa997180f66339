"""The one policy on threads.

Numba's count for the calling thread is the budget: kernels, transforms and `each` share it out,
and `thread_limit` lowers it. BLAS has threads of its own, which spin against ours when idle, so
iterations call no BLAS, and `blas_limit` holds it back where a library does.

Importing this loads neither NumPy nor Numba, so that a command can set its policy first.
"""

from __future__ import annotations

import collections
import contextlib
import contextvars
import functools
import itertools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from fastel._checks import Array

Item = TypeVar("Item")
Loaded = TypeVar("Loaded")
Returned = TypeVar("Returned")

_BLOCK = 2**17  # values of each array, which stay in cache from one operation to the next
_FEWEST_BLOCKS = 4  # below this, starting threads costs more than they save


class _Process:
    """What holds for all the threads of this process."""

    pool_lock, blas_lock = threading.RLock(), threading.RLock()
    pool_usable, pool_reentrant = True, False


_blas_limits: list[int] = []  # those in force
_blas_before: dict[str, tuple[Any, int]] = {}  # each library, and its threads without them


def _layer() -> str | None:
    try:
        return str(sys.modules["numba"].threading_layer())
    except (KeyError, AttributeError, ValueError):  # no parallel loop has run yet
        return None


def _after_fork() -> None:
    _Process.pool_lock, _Process.blas_lock = threading.RLock(), threading.RLock()
    # GNU OpenMP aborts in the child of a process that has used it.
    _Process.pool_usable = _Process.pool_usable and _layer() != "omp"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@functools.cache
def _numba() -> Any:
    """Numba with its pool started, with a short spin unless the user has chosen otherwise.

    GNU OpenMP spins for milliseconds at each barrier. When another program holds one core, that
    makes a solve of many short kernels a hundred times slower. It reads the setting as it loads.
    """
    import numba

    with _Process.pool_lock:
        ours = not {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"} & os.environ.keys()
        if ours:
            os.environ["GOMP_SPINCOUNT"] = "4000"
        try:
            numba.get_num_threads()
        finally:
            if ours:
                del os.environ["GOMP_SPINCOUNT"]
    return numba


def in_pool(launch: Callable[..., Returned], *args: object) -> Returned:
    """Call what enters Numba's pool. Its workqueue layer aborts if two threads do so at once."""
    if _Process.pool_reentrant:
        return launch(*args)
    with _Process.pool_lock:
        found = launch(*args)
        _Process.pool_reentrant = _layer() in ("omp", "tbb")
    return found


def thread_count() -> int:
    """The number of threads that a kernel called from this thread would use."""
    return int(_numba().get_num_threads()) if _Process.pool_usable else 1


@contextlib.contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Let work that this thread starts use at most ``threads`` threads."""
    if threads is None or not _Process.pool_usable:
        yield
        return
    numba, before = _numba(), thread_count()
    numba.set_num_threads(max(1, min(threads, numba.config.NUMBA_NUM_THREADS)))
    try:
        yield
    finally:
        numba.set_num_threads(before)


@contextlib.contextmanager
def blas_limit(threads: int = 1) -> Iterator[None]:
    """Keep BLAS within a number of threads, and never raise it.

    The limit is the whole process's. Of those that overlap, from any threads, the lowest holds.
    """
    from threadpoolctl import ThreadpoolController

    def apply() -> None:
        for library, before in _blas_before.values():
            library.set_num_threads(min([before, *_blas_limits]))
        if not _blas_limits:
            _blas_before.clear()

    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    with _Process.blas_lock:
        for library in libraries:
            _blas_before.setdefault(library.filepath, (library, library.num_threads))
        _blas_limits.append(threads)
        apply()
    try:
        yield
    finally:
        with _Process.blas_lock:
            _blas_limits.remove(threads)
            apply()


def start_blas_on_one_thread() -> None:
    """For a process that is ours alone, before NumPy loads: more would only start, and spin."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@contextlib.contextmanager
def limited(threads: int | None) -> Iterator[None]:
    """Obey a user's ``threads``, in our own work and in BLAS. None sets no limit."""
    if threads is None:
        yield
        return
    with thread_limit(threads), blas_limit(thread_count()):
        yield


def each(
    work: Callable[[Item], Returned],
    items: Iterable[Item],
    most: int | None = None,
    failed: threading.Event | None = None,
) -> list[Returned]:
    """``[work(item) for item in items]``, with the caller's threads shared among the items.

    At ``most`` so many run at once. On an error or Ctrl-C ``failed`` is set, for long work to stop.
    """
    items = list(items)
    threads = thread_count() if len(items) > 1 else 1
    workers = min(threads, len(items), most or threads)
    if workers <= 1:
        return [work(item) for item in items]
    context, waiting = contextvars.copy_context(), collections.deque(enumerate(items))
    results: dict[int, Returned] = {}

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


def by_rows(work: Callable[..., Returned], *arrays: Array) -> list[Returned]:
    """``work`` on blocks of the arrays' rows, which is their second last axis.

    The first array sets the blocks, whatever the number of threads. One that has a single row, or
    no such axis, is passed whole, to be broadcast.
    """
    rows = arrays[0].shape[-2]
    if arrays[0].size < _FEWEST_BLOCKS * _BLOCK:
        return [work(*arrays)]
    step = math.ceil(_BLOCK * rows / arrays[0].size)

    def block(start: int) -> Returned:
        return work(
            *(
                a[..., start : start + step, :] if getattr(a, "shape", ())[-2:-1] == (rows,) else a
                for a in arrays
            )
        )

    return each(block, range(0, rows, step))


def overlapped(
    read: Callable[[Item], Loaded],
    solve: Callable[[Item, Loaded], Returned],
    store: Callable[[Item, Returned], None],
    items: Sequence[Item],
) -> None:
    """Solve each item while the next is read and the last is stored."""
    threads, context = thread_count(), contextvars.copy_context()

    def fetch(item: Item) -> Loaded:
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
