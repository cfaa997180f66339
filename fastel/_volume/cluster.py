"""Where tasks run: in this process, or on the workers of a dask.distributed scheduler."""

from __future__ import annotations

import collections
import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, TypedDict

from fastel._runtime.jit import thread_limit
from fastel._runtime.threads import each
from fastel._volume.threads import Found, Item, limited

if TYPE_CHECKING:
    from distributed import Future

_CONNECT_SECONDS = 10

# Dask runs a task on each of a worker's threads, but one task here already uses them all, and the
# memory budget is for one.
_turn = threading.RLock()


@contextlib.contextmanager
def fair_share(threads: int | None = None) -> Iterator[None]:
    """Run one task at a time in this process, on no more threads than its Dask worker has."""
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):  # this is no worker
            own = sys.modules["distributed"].get_worker().state.nthreads
            threads = min(threads or own, own)
    with _turn, limited(threads):
        yield


class _Worker(TypedDict):
    """What the scheduler tells of a worker."""

    host: str
    memory_limit: int | None


class Local:
    """Runs tasks in this process."""

    remote = False

    def run(
        self,
        task: Callable[[Item], Found],
        items: Sequence[Item],
        done: Callable[[Item, Found], object],
        at_once: int = 1,
    ) -> None:
        """Call ``done`` with each item and its result. This process may take ``at_once`` items."""
        if at_once == 1:
            for item in items:
                done(item, task(item))
        else:
            with thread_limit(at_once):
                each(lambda item: done(item, task(item)), items)

    def budget(self) -> int | None:
        """Return the memory that a task may use, if that is not set by this machine."""
        return None

    def require(self, folder: os.PathLike[str]) -> None:
        """Refuse to go on unless tasks can see the folder."""

    def close(self) -> None:
        pass


class Cluster(Local):
    """Hands each idle worker a task. Dask moves the task elsewhere if that worker dies."""

    remote = True

    def __init__(self, scheduler: object, threads: int | None) -> None:
        try:
            import distributed
        except ImportError:
            raise ImportError(
                "a scheduler needs Dask: pip install 'dask[array,distributed]'"
            ) from None
        self._distributed, self._threads = distributed, threads
        self._owned = not isinstance(scheduler, distributed.Client)
        self._cores: dict[str, tuple[int, ...]] = {}
        self._client: distributed.Client = scheduler
        if self._owned:
            try:
                self._client = distributed.Client(
                    scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
                )
            except (OSError, ValueError) as error:
                raise OSError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None

    def _workers(self) -> dict[str, _Worker]:
        """Return the workers, once there is one: on a batch system they may still be queued."""
        # Newer versions of Dask list only five unless asked for all, and older ones ignore that.
        while not (workers := self._client.scheduler_info(n_workers=-1)["workers"]):
            print("Waiting for a Dask worker to join.", file=sys.stderr)
            self._client.wait_for_workers(1)
        return workers

    def budget(self) -> int | None:
        # Dask pauses a worker at 80% of its limit, and the idle process counts.
        limits = (worker["memory_limit"] for worker in self._workers().values())
        return min(filter(None, limits), default=0) // 2 or None

    def require(self, folder: os.PathLike[str]) -> None:
        self._workers()
        seen = self._client.run(os.path.isdir, folder, on_error="ignore")
        if blind := [address for address, found in seen.items() if not found]:
            raise OSError(
                f"the worker {blind[0]} cannot see {folder}: the input and the output must be on "
                "a file system that all workers share"
            )

    def _share(self, address: str, workers: dict[str, _Worker]) -> int:
        """Return a worker's cores, divided among the workers that may run on them too."""
        if new := [name for name in workers if name not in self._cores]:
            self._cores |= self._client.run(_own_cores, workers=new, on_error="ignore")
        cores = set(self._cores.get(address, (0,)))
        rivals = sum(
            worker["host"] == workers[address]["host"]
            and not cores.isdisjoint(self._cores.get(name, cores))
            for name, worker in workers.items()
        )
        return max(1, min(len(cores) // rivals, self._threads or len(cores)))

    def run(
        self,
        task: Callable[[Item], Found],
        items: Sequence[Item],
        done: Callable[[Item, Found], object],
        at_once: int = 1,
    ) -> None:
        client, waiting = self._client, collections.deque(items)
        running: dict[Future, tuple[Item, str]] = {}
        finished = threading.Event()
        # As a task's result, unlike scattered data, it outlives the worker that holds it.
        shared = client.submit(_identity, task, pure=False)
        try:
            while waiting or running:
                workers = self._workers()
                busy = {address for _, address in running.values()}
                for address in [name for name in workers if name not in busy][: len(waiting)]:
                    item, threads = waiting.popleft(), self._share(address, workers)
                    where = {"workers": [address], "allow_other_workers": True}
                    future = client.submit(_perform, shared, item, threads, pure=False, **where)
                    running[future] = item, address
                    future.add_done_callback(lambda _: finished.set())
                finished.wait(2)  # then look again for workers that have joined
                finished.clear()
                for future in [future for future in running if future.done()]:
                    done(running.pop(future)[0], future.result())
        except self._distributed.KilledWorker:
            raise OSError(
                "one chunk killed several workers in turn; they may need a lower memory budget"
            ) from None
        finally:
            with contextlib.suppress(Exception):  # the scheduler itself may be gone
                client.cancel([shared, *running])

    def close(self) -> None:
        if self._owned:
            self._client.close()


def _own_cores() -> tuple[int, ...]:
    if hasattr(os, "sched_getaffinity"):
        return tuple(os.sched_getaffinity(0))
    return tuple(range(os.cpu_count() or 1))


def _identity(value: Item) -> Item:
    return value


def _perform(task: Callable[[Item], Found], item: Item, threads: int) -> Found:
    with fair_share(threads):
        return task(item)
