"""Reading, solving and writing a volume chunk by chunk."""

from __future__ import annotations

import dataclasses
import functools
import math
import shutil
from collections.abc import Callable

import numpy as np

from fastel._checks import Array
from fastel._progress import progress_bar
from fastel._runtime.jit import thread_count
from fastel._solvers.driver import Result
from fastel._volume import memory, plan
from fastel._volume.cluster import Local
from fastel._volume.formats import Header
from fastel._volume.methods import Keywords, Method
from fastel._volume.output import check_space
from fastel._volume.source import Frames, Source
from fastel._volume.staging import Copy, Corrected
from fastel._volume.tasks import Calibrate, Solve
from fastel._volume.threads import overlapped
from fastel._volume.workspace import Entry, Workspace

_DECODING = 3  # copies of a block: the decoder's buffers, its result and a margin


class Job:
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
        self.n_slices = method.n_slices
        self.slice_bytes = math.prod(method.A.image_shape[-2:]) * method.A.dtype.itemsize
        self.length = method.chunk_length(source, budget, runner.remote)

    def complete(self, work: Workspace) -> int:
        """Store every slice, and return how many were there already."""
        try:
            resumed = self._fill(work)
        except BaseException as error:
            # With nothing to resume, the folder would only stand in the way of a corrected command.
            interrupted = not isinstance(error, Exception) or getattr(error, "errno", None)
            if not (work.entries() or (interrupted and any(work.scratch.rglob("*.raw")))):
                work.remove()
            raise
        shutil.rmtree(work.scratch, ignore_errors=True)
        return resumed

    def _fill(self, work: Workspace) -> int:
        stored = work.header()
        missing = np.ones(self.n_slices, bool)
        if stored is not None:
            missing = work.missing(self.n_slices, self.length)
        resumed = int(np.count_nonzero(~missing))
        if resumed == self.n_slices:
            return resumed
        self.runner.require(work.folder)
        needed = (self.n_slices - resumed) * self.slice_bytes
        if self._in_one_call() and not resumed:
            check_space(work.store.path, needed)
            # The solver chooses its settings itself, and only then can the header be written.
            task = Solve(self.source, self.method, work, self.header)
        elif self.method.reads_by_views:
            method = self._calibrated(work, self.source, stored if resumed else None)
            task = Solve(self._corrected(work, needed), method, work)
        else:
            source = self._decoded(work, needed)
            task = Solve(source, self._calibrated(work, source, stored if resumed else None), work)
            # Its margin is now known.
            self.length = task.method.chunk_length(self.source, self.budget, self.runner.remote)
        self._solve(task, plan.chunks(missing, self.length, task.method.halo), resumed)
        if self.runner.remote and (lost := work.missing(self.n_slices, self.length).sum()):
            raise OSError(
                f"{lost} slices did not reach {work.folder} intact; repeat the command to redo them"
            )
        return resumed

    def _in_one_call(self) -> bool:
        """Tell whether one call can take the volume, whatever margin it chooses."""
        method = self.method
        if self.length < self.n_slices or method.system.whole:
            return self.length == self.n_slices
        widest = method.replace(memory.widest_margin(method.system, method.settings()))
        return plan.fits(widest.peak_bytes(self.source, self.n_slices), self.budget)

    def _solve(self, task: Solve, chunks: list[plan.Chunk], resumed: int) -> None:
        shown = self.progress
        if shown and len(chunks) == 1 and not self.runner.remote and self.method.name != "fbp":
            # A bar of chunks would stand still until the end.
            task, shown = dataclasses.replace(task, method=task.method.showing_progress()), False
        total = resumed + sum(map(len, chunks))
        with progress_bar(shown, "reconstructing", total, "slices", resumed) as advance:

            def record(chunk: plan.Chunk, entry: Entry) -> None:
                task.work.record(entry)
                advance(len(chunk))

            def store(chunk: plan.Chunk, result: Result | Array) -> None:
                record(chunk, task.store(chunk, result))

            if len(chunks) > 1 and self._can_overlap(task):
                overlapped(task.read, task.solve, store, chunks)
            else:
                self.runner.run(task, chunks, record)

    def _can_overlap(self, task: Solve) -> bool:
        """Tell whether there are cores and memory for the next chunk's data and the last image."""
        if self.runner.remote or thread_count() == 1:
            return False
        rows = len(task.method.rows(range(self.length)))
        waiting = 0 if isinstance(task.source, Copy) else self.source.read_bytes(rows)
        peak = task.method.peak_bytes(self.source, self.length)
        return plan.fits(peak + waiting + self.length * self.slice_bytes, self.budget)

    def _decoded(self, work: Workspace, later_bytes: int) -> Source:
        """Return a source that is cheap to read by rows, decoding the input once if need be."""
        frames = self.source.frames()
        if frames is None:
            check_space(work.store.path, later_bytes)
            return self.source
        copy = Copy(work.scratch / "decoded", frames.shape, np.dtype(frames.dtype))
        check_space(work.store.path, later_bytes + int(copy.missing().sum()) * copy.frame_bytes)
        self._copy(frames, copy, lambda n: _DECODING * n * copy.frame_bytes, "decoding", "frames")
        return self.source.with_frames(copy)

    def _corrected(self, work: Workspace, output_bytes: int) -> Copy:
        """Return the corrected sinograms, in a form that is cheap to read by views."""
        dtype = self.method.A.dtype
        copy = Copy(work.scratch / "corrected", self.source.shape, dtype)
        if to_do := int(copy.missing().sum()):
            source = self._decoded(work, output_bytes + to_do * copy.frame_bytes)

            def cost(n_rows: int) -> int:
                return source.read_bytes(n_rows) + n_rows * copy.frame_bytes

            self._copy(Corrected(source, dtype), copy, cost, "preparing", "rows")
        shutil.rmtree(work.scratch / "decoded", ignore_errors=True)
        return copy

    def _copy(
        self, frames: Frames, copy: Copy, cost: Callable[[int], int], label: str, unit: str
    ) -> None:
        budget = self.budget or plan.default_budget()
        peak = self.method.peak_bytes(self.source, self.length)
        if not (blocks := copy.to_do(frames.block, cost, budget, peak)):
            return
        each = cost(max(map(len, blocks)))
        at_once = plan.longest_fitting(range(1, thread_count() + 1), lambda n: n * each, budget)
        copy.folder.mkdir(exist_ok=True)
        total, task = copy.shape[0], functools.partial(copy.store, frames)
        done = total - sum(map(len, blocks))
        with progress_bar(self.progress, label, total, unit, done) as advance:
            self.runner.run(task, blocks, lambda block, _: advance(len(block)), at_once or 1)

    def _calibrated(self, work: Workspace, source: Source, stored: Header | None) -> Method:
        """Return the method with the volume's shared settings, and lay the output out."""
        chosen = None if stored is None else self.method.restore(stored["parameters"])
        if chosen is None:
            found: dict[int, Keywords] = {}
            self.runner.run(Calibrate(source, self.method), [self.length], found.__setitem__)
            chosen = found[self.length]
        if stored is None:
            work.lay_out(self.header | {"parameters": self.method.recorded(chosen)})
        return self.method.replace(chosen)
