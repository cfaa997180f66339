"""Reading, solving and writing a volume chunk by chunk."""

from __future__ import annotations

import dataclasses
import errno
import functools
import math
import shutil
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastel import _checks
from fastel._version import __version__
from fastel._volume import plan
from fastel._volume.cluster import Cluster, Local
from fastel._volume.describe import describe
from fastel._volume.formats import FORMAT, FORMAT_VERSION, Header, store_for
from fastel._volume.memory import widest_margin
from fastel._volume.methods import Method
from fastel._volume.output import PathLike, check_space, check_store, publish
from fastel._volume.source import Source
from fastel._volume.staging import Decode, DecodedFrames
from fastel._volume.tasks import Calibrate, Solve
from fastel._volume.workspace import Workspace


@dataclass(frozen=True)
class Summary:
    """A finished run. `image` is slice `index`, the middle one; `history` is of its chunk."""

    path: Path
    shape: tuple[int, ...]
    parameters: dict[str, Any]
    resumed: int
    index: int
    image: np.ndarray
    alpha: float | None
    history: dict[str, np.ndarray]
    stop_reason: str | None


def run(
    source: Source,
    A: Any,
    output: PathLike,
    *,
    method: str = "reconstruct",
    options: dict[str, Any] | None = None,
    memory: int | str | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
    pixel_size: float | None = None,
    slice_spacing: float | None = None,
    unit: str | None = None,
    metadata: dict[str, Any] | None = None,
    squeeze: bool = True,
) -> Summary:
    """Reconstruct a source into a file, or resume doing so. See the package's docstring."""
    target = store_for(output)
    check_store(target, overwrite)
    solver = Method.checked(method, A, tuple(source.shape), dict(options or {}))
    budget = None if memory is None else plan.parse_memory(memory)
    threads = None if threads is None else _checks.integer("threads", threads)
    size = _checks.positive("pixel_size", solver.A.pixel_size if pixel_size is None else pixel_size)
    spacing = size if slice_spacing is None else _checks.positive("slice_spacing", slice_spacing)
    stack = [] if squeeze and source.shape[0] == 1 else [source.shape[0]]
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "fastel_version": __version__,
        "shape": describe([*stack, *solver.A.image_shape]),
        "dtype": np.dtype(solver.A.dtype).name,
        "pixel_size": size,
        "slice_spacing": spacing,
        "unit": unit,
        "parameters": solver.parameters(),
        "metadata": describe(metadata or {}),
    }
    runner = Local(threads) if scheduler is None else Cluster(scheduler, threads)
    with closing(runner):
        job = _Job(source, solver, header, runner, budget or runner.budget(), progress)
        identity = {"input": {"sha256": source.fingerprint()}, "output": header}
        with _explained(target.path), closing(Workspace(target, identity, overwrite)) as work:
            summary = job.complete(work)
            check_store(target, overwrite)  # hours may have passed
            publish(work.store, target)
            work.remove()
    return dataclasses.replace(summary, path=target.path)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        full = OSError(
            f"cannot write {path}: {error.strerror}. Make room and repeat the command to resume"
        )
        full.errno = error.errno
        raise full from error


class _Job:
    """The steps of a run. Each skips what an earlier attempt has finished."""

    def __init__(
        self,
        source: Source,
        method: Method,
        header: Header,
        runner: Local,
        budget: int | None,
        progress: bool,
    ) -> None:
        self.source, self.method, self.header = source, method, header
        self.runner, self.progress, self.budget = runner, progress, budget
        self.n_slices = source.shape[0]
        self.length = self._length(method)

    def _cost(self, method: Method, n_slices: int) -> int:
        # What reading frees, the allocator may keep, so the two are added.
        working = max(method.working_bytes(n_slices), method.tuning_bytes(self.n_slices))
        return self.source.read_bytes(n_slices) + working

    def _length(self, method: Method) -> int:
        cost = functools.partial(self._cost, method)
        return plan.chunk_length(self.n_slices, method.halo, method.longest, cost, self.budget)

    def _fits_whole(self) -> bool:
        """Tell whether one call can take the volume, whatever margin it chooses."""
        widest = self.method.replace(widest_margin(self.method.A, self.method.settings()))
        cost = self._cost(widest, self.n_slices)
        return self.length == self.n_slices and plan.fits(cost, self.budget)

    def complete(self, work: Workspace) -> Summary:
        try:
            resumed = self._fill(work)
        except BaseException as error:
            # With nothing to resume, the folder would only stand in the way of a mended command.
            interrupted = not isinstance(error, Exception) or getattr(error, "errno", None)
            if not (work.entries() or (interrupted and any(work.frames.iterdir()))):
                work.remove()
            raise
        shutil.rmtree(work.frames, ignore_errors=True)
        index = self.n_slices // 2
        parameters = work.store.header()["parameters"]
        last = [entry["report"] for entry in work.entries() if "report" in entry][-1]
        return Summary(
            path=work.store.path,
            shape=tuple(self.header["shape"]),
            parameters=parameters,
            resumed=resumed,
            index=index,
            image=work.store.read(index, index + 1).reshape(self.header["shape"][-2:]),
            alpha=last["alpha"],
            history={name: np.array(values) for name, values in last["history"].items()},
            stop_reason=last["stop_reason"],
        )

    def _fill(self, work: Workspace) -> int:
        """Store every slice, and return how many were there already."""
        stored = work.header()
        missing = np.ones(self.n_slices, bool)
        if stored is not None:
            missing = work.missing(self.n_slices, self.length)
        resumed = int(np.count_nonzero(~missing))
        if resumed == self.n_slices:
            return resumed
        self.runner.require(work.folder)
        slice_bytes = math.prod(self.header["shape"][-2:]) * np.dtype(self.header["dtype"]).itemsize
        needed = (self.n_slices - resumed) * slice_bytes
        if self._fits_whole() and not resumed:
            check_space(work.store.path, needed)
            # The solver chooses its settings itself, and only then can the header be written.
            task = Solve(self.source, self.method, work, self.header)
        else:
            source = self._decoded(work, needed)
            task = Solve(source, self._calibrated(work, source, stored if resumed else None), work)
            self.length = self._length(task.method)  # its margin is now known
        chunks = plan.chunks(missing, self.length, self.method.halo)
        if self.progress and len(chunks) == 1 and not self.runner.remote:
            # The bar of chunks would stand still until the end.
            task = dataclasses.replace(task, method=task.method.showing_progress())
        for entry in self._map(task, chunks, "reconstructing", "slice", resumed):
            work.record(entry)
        if self.runner.remote and (lost := work.missing(self.n_slices, self.length).sum()):
            raise OSError(
                f"{lost} slices did not reach {work.folder} intact; repeat the command to redo them"
            )
        return resumed

    def _decoded(self, work: Workspace, output_bytes: int) -> Source:
        """Return a source that is cheap to read by rows, decoding the input once if need be."""
        frames = self.source.frames()
        if frames is None:
            check_space(work.store.path, output_bytes)
            return self.source
        copy = DecodedFrames(work.frames, frames.shape, np.dtype(frames.dtype))
        budget = self.budget or plan.default_budget()
        blocks = copy.plan(frames, budget, self._cost(self.method, self.length))
        to_do = sum(map(len, blocks))
        check_space(work.store.path, output_bytes + to_do * copy.frame_bytes)
        task = Decode(self.source, copy)
        list(self._map(task, blocks, "decoding", "frame", frames.shape[0] - to_do))
        return self.source.with_frames(copy)

    def _calibrated(self, work: Workspace, source: Source, stored: Header | None) -> Method:
        """Return the method with the volume's shared settings, and lay the output out."""
        chosen = None if stored is None else self.method.restore(stored["parameters"])
        if chosen is None:
            [(_, chosen)] = self.runner.map(Calibrate(source, self.method), [None])
        if stored is None:
            work.lay_out(self.header | {"parameters": self.method.recorded(chosen)})
        return self.method.replace(chosen)

    def _map(
        self, task: Any, items: Sequence[Any], label: str, unit: str, done: int
    ) -> Iterator[Any]:
        """Yield each item's result, with a bar that shows the time left."""
        if not self.progress or not items:
            yield from (result for _, result in self.runner.map(task, items))
            return
        from tqdm import tqdm

        total = done + sum(map(len, items))
        with tqdm(desc=label, unit=unit, total=total, initial=done, smoothing=0.1) as bar:
            for item, result in self.runner.map(task, items):
                yield result
                bar.update(len(item))
