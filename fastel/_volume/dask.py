"""Dask: tasks on the workers of a scheduler or in this process, and the graph of a lazy image."""

from __future__ import annotations

import collections
import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from fastel._checks import Array
from fastel._projectors import SystemLike
from fastel._runtime.threads import Item, Returned, each, limited, thread_limit
from fastel._solvers.driver import Result
from fastel._tuning.tuning import sample_indices
from fastel._volume import plan
from fastel._volume.methods import Keywords, Method, image_of, is_per_slice
from fastel._volume.slabs import method_for

if TYPE_CHECKING:
    import dask.array as da
    from dask.delayed import Delayed
    from distributed import Future

_CONNECT_SECONDS = 10

# Dask runs a task on each of a worker's threads, but one task here already uses them all, and the
# memory budget is for one.
_turn = threading.RLock()
_DATA = ""  # the data's key among the keywords' arrays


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
        task: Callable[[Item], Returned],
        items: Sequence[Item],
        done: Callable[[Item, Returned], object],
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

    def workers(self) -> int:
        """Return how many processes take tasks."""
        return 1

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

    def workers(self) -> int:
        return len(self._workers())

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
        task: Callable[[Item], Returned],
        items: Sequence[Item],
        done: Callable[[Item, Returned], object],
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


def _perform(task: Callable[[Item], Returned], item: Item, threads: int) -> Returned:
    with fair_share(threads):
        return task(item)


def lazy_result(name: str, data: da.Array, A: SystemLike, options: Keywords) -> Result | da.Array:
    """Return what the method `name` would, with a Dask array as its image. Nothing is computed."""
    import dask
    import dask.array as da

    if np.isnan(data.shape).any():
        raise ValueError("the Dask array's shape is unknown: call its compute_chunk_sizes() first")
    if data.dtype.kind not in "biuf":
        raise TypeError(f"the sinogram must be an array of real numbers, not of {data.dtype}")
    stack = data[None] if data.ndim == 2 else data
    method = method_for(name, A, stack.shape, options)
    # Arrays with a value for each slice are cut up with the data. Other lazy ones are given whole.
    arrays = {_DATA: stack} | {
        key: da.asanyarray(value)
        for key, value in options.items()
        if is_per_slice(value) and value.shape[0] == len(method.span(key, range(method.n_slices)))
    }
    lazy = {k: v for k, v in options.items() if isinstance(v, da.Array) and k not in arrays}
    bare = method.replace(dict.fromkeys([*arrays, *lazy][1:]))
    chunks = _chunks(method, stack)
    sample = sample_indices(len(stack)) if name == "reconstruct" and len(chunks) > 1 else []
    taken = {key: array[sample] for key, array in arrays.items()} if sample else {}
    shared = dask.delayed(functools.partial(_calibrate, bare, sample))(lazy, taken)

    blocks = [
        _blocks(array, [method.span(key, chunk.solved) for chunk in chunks])
        for key, array in arrays.items()
    ]
    solved = [
        dask.delayed(functools.partial(_solve, list(arrays), chunk.solved), nout=2)(shared, *parts)
        for chunk, *parts in zip(chunks, *blocks, strict=True)
    ]
    images = [
        da.from_delayed(image, (len(chunk.solved), *method.A.image_shape[-2:]), method.A.dtype)
        for chunk, (image, _) in zip(chunks, solved, strict=True)
    ]
    image = da.concatenate([one[c.inner] for one, c in zip(images, chunks, strict=True)])
    if (len(method.A.image_shape) if method.system.whole else data.ndim) == 2:
        image = image[0]
    if name == "fbp":
        return image
    alpha = method.settings().get("alpha", 0.0)
    if isinstance(alpha, str):
        found = shared.options["alpha"] if sample else solved[0][1]
        alpha = da.from_delayed(dask.delayed(np.asarray)(found), (), float)
    return Result(image, alpha, {}, "lazy", None, None)  # type: ignore[arg-type]


def _chunks(method: Method, stack: da.Array) -> list[plan.Chunk]:
    """Keep the caller's chunks if they hold whole sinograms and need no overlap."""
    if stack.numblocks[1:] == (1, 1) and not (method.halo or method.system.whole):
        stops = np.cumsum(stack.chunks[0]).tolist()
        parts = map(range, [0, *stops], stops)
        return [plan.Chunk(part, part) for part in parts if part]
    return plan.chunks(np.ones(method.n_slices, bool), method.longest, method.halo)


def _blocks(array: da.Array, spans: list[range]) -> list[Delayed]:
    import dask.array as da

    if [0, *(span.stop for span in spans)] == [*(span.start for span in spans), len(array)]:
        array = array.rechunk((tuple(map(len, spans)), -1, -1))
    else:
        array = da.concatenate([array[span.start : span.stop].rechunk(-1) for span in spans])
    return list(array.to_delayed(optimize_graph=False).ravel())


class _Sampled:
    """A stack of which only some slices have been computed."""

    ndim = 3

    def __init__(self, n_slices: int, indices: list[int], slices: Array) -> None:
        self._n_slices, self._slices = n_slices, dict(zip(indices, slices, strict=True))

    def __len__(self) -> int:
        return self._n_slices

    def __getitem__(self, index: int) -> Array:
        return self._slices[index]


def _calibrate(
    method: Method, sample: list[int], lazy: Keywords, taken: Mapping[str, Array]
) -> Method:
    """Return the method with the settings that all chunks share."""
    method = method.replace(lazy)
    if not sample:
        return method
    arrays = {key: _Sampled(method.n_slices, sample, array) for key, array in taken.items()}
    data = arrays.pop(_DATA)
    with fair_share():
        chosen = method.replace(arrays).calibrate(lambda index, _: (data[index][None], None), 1)
    return method.replace(chosen)


def _solve(
    keys: list[str], slices: range, method: Method, data: Array, *arrays: Array
) -> tuple[Array, float | None]:
    method = method.part(slices).replace(dict(zip(keys[1:], arrays, strict=True)))
    with fair_share():
        result = method.solve(data, None, range(len(slices)))
    return image_of(result), result.alpha if isinstance(result, Result) else None
