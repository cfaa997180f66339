"""A run from its arguments to the published volume: reading, solving and writing chunk by chunk."""

from __future__ import annotations

import dataclasses
import errno
import functools
import math
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._io.scan import PathLike
from fastel._io.write.formats import store_for
from fastel._io.write.output import Volume, check_output, check_space, check_store, publish
from fastel._io.write.store import FORMAT, FORMAT_VERSION, Header
from fastel._progress import progress_bar
from fastel._projectors import Projector, SystemLike
from fastel._projectors.protocol import Divisible
from fastel._runtime.pool import release_freed
from fastel._runtime.threads import limited, overlapped, thread_count
from fastel._solvers.driver import Result
from fastel._version import __version__
from fastel._volume import plan
from fastel._volume.dask import Cluster, Local
from fastel._volume.methods import Keywords, Method, image_of, is_per_slice
from fastel._volume.passes import Checked, Passes
from fastel._volume.plan import Chunk
from fastel._volume.slabs import method_for
from fastel._volume.source import ArraySource, Frames, Json, Source, Stack, as_stack, describe
from fastel._volume.workspace import (
    Copy,
    Corrected,
    Entry,
    Excerpt,
    Outcome,
    Workspace,
    checksum,
    claimed,
)

if TYPE_CHECKING:
    from distributed import Client

_DECODING = 3  # copies of a block: the decoder's buffers, its result and a margin
ChunkData = tuple[Stack, Array | None]


def reconstruct_volume(
    sinograms: ArrayLike,
    A: SystemLike,
    output: PathLike,
    *,
    method: str = "reconstruct",
    memory: int | str | None = None,
    overwrite: bool = False,
    scheduler: str | Client | None = None,
    progress: bool = False,
    unit: str | None = None,
    **options: object,
) -> Volume:
    """Reconstruct a stack or a volume into a file, a chunk of slices at a time.

    The output appears only when it is complete. After an interruption the same call resumes it.

    Parameters
    ----------
    sinograms : (slices or detector rows, views, detectors) array_like
        An array, a memory map, an HDF5 dataset, or a Zarr or Dask array.
    A : Projector, SpectProjector, Operator, geometry or angles
        With a 3D projector, "fbp" and "reconstruct" take any size, in slabs. Any other volume is
        solved in one piece, or refused if that does not fit.
    output : path-like
        A name that ends in ``.h5``, ``.tif``, ``.zarr``, ``.ome.zarr``, ``.mrc``, ``.nii`` or
        ``.npy``, or a folder for TIFF files.
    method : {"reconstruct", "fbp", "cgls", "lagged_diffusivity", "mlem"}
        The function that solves each chunk.
    memory : int or str, optional
        The budget of each process above its idle size, in bytes or as in ``"4GB"``. By default,
        half of the free memory.
    overwrite : bool
        Whether to replace an existing output, or an unfinished one with other input or options.
    scheduler : str or distributed.Client, optional
        A running Dask scheduler, whose workers share a file system with this process.
    progress : bool
        Whether to show progress: a bar on a terminal, and a few lines in a log.
    unit : str, optional
        The unit of the pixel size, such as ``"mm"`` or ``"um"``, to store with it.
    **options
        The method's keywords, except ``callback``. ``weights`` may be on disk too.

    Returns
    -------
    Volume
        As from `open_volume`.

    Raises
    ------
    FileExistsError
        If the output exists, without ``overwrite``.
    ValueError
        If the memory budget is too small, or an unfinished run had other input or options.

    Examples
    --------
    >>> import numpy as np
    >>> import fastel
    >>> angles = np.linspace(0, np.pi, 24, endpoint=False)
    >>> A = fastel.Projector(fastel.ParallelBeam(angles, 16))
    >>> sinograms = A.forward(np.ones((3, 16, 16)))
    >>> volume = fastel.reconstruct_volume(sinograms, A, "volume.h5", method="fbp", memory="1GB")
    >>> volume.shape
    (3, 16, 16)
    """
    if len(getattr(sinograms, "shape", ())) == 2 and len(getattr(A, "image_shape", ())) == 3:
        sinograms = np.asarray(sinograms)[None]  # an operator from a volume to one sinogram
    stack, weights = as_stack("sinograms", sinograms), None
    given = options.get("weights")
    if is_per_slice(given) and given.shape == stack.shape:
        weights, options["weights"] = as_stack("weights", given), None
    source = ArraySource(stack, weights)
    check_output(output, overwrite=overwrite, inputs=source.files())
    return run(
        source,
        A,
        output,
        method=method,
        options=options,
        memory=memory,
        overwrite=overwrite,
        scheduler=scheduler,
        progress=progress,
        unit=unit,
        squeeze=False,
    ).volume


@dataclass(frozen=True)
class Summary:
    """A finished run. `image` is slice `index`, the middle one; `history` is of its chunk."""

    path: Path
    volume: Volume
    resumed: int  # slices that were found done
    index: int
    image: Array
    alpha: float | None
    history: Mapping[str, Array]  # empty for fbp
    stop_reason: str | None
    passes_before: int = 0  # through the views, by an earlier attempt

    @property
    def parameters(self) -> Mapping[str, Json]:
        """The method's settings, as they are stored."""
        return self.volume.header["parameters"]


def run(
    source: Source,
    A: SystemLike,
    output: PathLike,
    *,
    method: str = "reconstruct",
    options: Keywords | None = None,
    memory: int | str | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: object = None,
    progress: bool = False,
    pixel_size: float | None = None,
    slice_spacing: float | None = None,
    unit: str | None = None,
    metadata: Mapping[str, object] | None = None,
    review: Callable[[Summary], object] | None = None,
    squeeze: bool = True,
) -> Summary:
    """Reconstruct a source into a file, or resume doing so.

    ``options`` are the method's keywords; the source's weights go to those that take weights.
    ``scheduler`` is a dask.distributed client or address. ``pixel_size`` and ``slice_spacing`` (by
    default the operator's), ``unit`` and the JSON-like ``metadata`` are only recorded. ``review``
    sees the result before it is published, and what it returns is stored as the report; if it
    raises, the run stays to be resumed. With ``squeeze``, one slice is stored as a 2D image.
    """
    target = store_for(output)
    check_store(target, overwrite)
    solver = method_for(method, A, tuple(source.shape), dict(options or {}))
    budget = None if memory is None else plan.parse_memory(memory)
    threads = None if threads is None else _checks.integer("threads", threads)
    header = _header(solver, squeeze) | _voxel(solver, pixel_size, slice_spacing)
    header |= {"unit": unit, "metadata": describe(metadata or {})}
    target.check(header)
    runner = Local() if scheduler is None else Cluster(scheduler, threads)
    with closing(runner), limited(threads):
        steps = _Steps(source, solver, header, runner, budget or runner.budget(), progress)
        fingerprint = {"sha256": source.fingerprint()}
        identity = {"input": fingerprint, "operator": _signature(solver), "output": header}
        with _explained(target.path), claimed(target, identity, overwrite) as work:
            summary = _summary(work, solver.n_slices, steps.complete(work))
            summary = dataclasses.replace(summary, passes_before=steps.passes_before)
            if review is not None:
                work.store.amend(summary.volume.header | {"report": describe(review(summary))})
            check_store(target, overwrite)  # hours may have passed
            publish(work.store, target)
            work.remove()
    return dataclasses.replace(summary, path=target.path, volume=Volume(target, target.header()))


def needs(source: Source, A: SystemLike, options: Keywords) -> tuple[float, int, int]:
    """Return the rough seconds of `reconstruct` here, and the bytes of its memory and disk."""
    method = method_for("reconstruct", A, tuple(source.shape), dict(options))
    system = method.system
    disk = math.prod(system.stack_shape(source.shape[0])) * system.dtype.itemsize
    if (frames := source.frames()) is not None:
        disk += math.prod(frames.shape) * np.dtype(frames.dtype).itemsize
    seconds = plan.seconds(system, method.n_slices, thread_count())
    if method.passes(source, None, False) is None:
        return seconds, method.peak_bytes(source, method.chunk_length(source, None, False)), disk
    assert isinstance(system, Divisible)
    room = plan.SlabRoom(system, {**method.settings(), "margin": 0, **options}, None)
    memory = room.whole if room.holds_all else max(room.least, plan.default_budget())
    return seconds, memory, disk + room.disk


def _header(method: Method, squeeze: bool) -> Header:
    A = method.system
    flat = (squeeze and method.n_slices == 1) or (A.whole and len(A.image_shape) == 2)
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "fastel_version": __version__,
        "shape": describe([method.n_slices, *A.image_shape[-2:]][flat:]),
        "dtype": A.dtype.name,
        "parameters": method.parameters(),
    }


def _voxel(method: Method, pixel_size: float | None, slice_spacing: float | None) -> Header:
    # An operator of the user's has no lengths, so its unit is the pixel.
    size = getattr(method.A, "pixel_size", 1.0) if pixel_size is None else pixel_size
    depth, height, width = np.broadcast_to(size, 3).astype(float).tolist()
    if slice_spacing is None:
        slice_spacing = depth if np.ndim(size) else width * method.system.slice_spacing
    return {
        "pixel_size": _checks.positive("pixel_size", width),
        "slice_spacing": _checks.positive("slice_spacing", slice_spacing),
        **({} if height == width else {"row_spacing": height}),
    }


def _signature(method: Method) -> str | None:
    """Tell apart operators that the header cannot describe, by what they make of noise."""
    if isinstance(method.A, Projector):
        return None
    A, random = method.system, np.random.default_rng(0)
    data = A.forward(random.random(A.stack_shape(), np.float32).astype(A.dtype, copy=False))
    # Four digits are the same on every machine.
    return f"{np.vdot(data, random.standard_normal(data.shape)):.3e}"


def _summary(work: Workspace, n_slices: int, resumed: int) -> Summary:
    volume, index = Volume(work.store, work.store.header()), n_slices // 2
    image = volume[index] if volume.ndim == 3 else np.asarray(volume)
    summary = Summary(work.store.path, volume, resumed, index, image, None, {}, None)
    for entry in reversed(work.entries()):
        if last := entry.outcome:
            history = {name: np.array(values) for name, values in last.history.items()}
            return dataclasses.replace(
                summary, alpha=last.alpha, history=history, stop_reason=last.stop_reason
            )
    return summary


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


class _Steps:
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
        self.room = method.passes(source, budget, runner.remote)
        self.length = 1 if self.room else method.chunk_length(source, budget, runner.remote)
        self.passes_before = 0

    def complete(self, work: Workspace) -> int:
        """Store every slice, and return how many were there already."""
        try:
            resumed = self._fill(work)
        except BaseException as error:
            # With nothing to resume, the folder would only stand in the way of a corrected command.
            interrupted = not isinstance(error, Exception) or getattr(error, "errno", None)
            passed = any(work.scratch.glob("*/passes.json"))
            if not (work.entries() or passed or (interrupted and any(work.scratch.rglob("*.raw")))):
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
        if self.room:
            self._in_passes(work, stored, needed + self.room.disk)
            return 0
        if self._in_one_call() and not resumed:
            check_space(work.store.path, needed)
            # The solver chooses its settings itself, and only then can the header be written.
            task = Solve(self.source, self.method, work, self.header)
        elif self.method.reads_by_views:
            method = self._calibrated(work, self.source, stored if resumed else None)
            rows = functools.partial(Corrected, dtype=method.A.dtype)
            task = Solve(self._by_views(work, rows, needed), method, work)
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

    def _in_passes(self, work: Workspace, stored: Header | None, later_bytes: int) -> None:
        method, checked = self.method, Checked.of(self.source, self.method)
        there = sum(file.stat().st_size for file in work.scratch.rglob("*.raw"))
        later_bytes -= max(there, math.prod(checked.shape) * checked.dtype.itemsize)
        copy = self._by_views(
            work, lambda source: dataclasses.replace(checked, source=source), max(later_bytes, 0)
        )
        solver = Passes(method, copy, checked.names, work, self.runner, self.budget, self.progress)
        chosen = None if stored is None else method.restore(stored["parameters"])
        if fresh := chosen is None:
            chosen = solver.calibrate()
        if stored is None:
            work.lay_out(self.header | {"parameters": method.recorded(chosen)})
        self.passes_before = solver.solve(chosen, fresh)

    def _in_one_call(self) -> bool:
        """Tell whether one call can take the volume, whatever margin it chooses."""
        method = self.method
        if self.length < self.n_slices or method.system.whole:
            return self.length == self.n_slices
        widest = method.replace(plan.widest_margin(method.system, method.settings()))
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

    def _by_views(
        self, work: Workspace, rows: Callable[[Source], Frames], output_bytes: int
    ) -> Copy:
        """Return the corrected ``rows`` of the source, in a form that is cheap to read by views."""
        copy = Copy(work.scratch / "corrected", rows(self.source).shape, self.method.A.dtype)
        if to_do := int(copy.missing().sum()):
            source = self._decoded(work, output_bytes + to_do * copy.frame_bytes)

            def cost(n_rows: int) -> int:
                return source.read_bytes(n_rows) + 2 * n_rows * copy.frame_bytes

            self._copy(rows(source), copy, cost, "preparing", "rows")
        shutil.rmtree(work.scratch / "decoded", ignore_errors=True)
        return copy

    def _copy(
        self, frames: Frames, copy: Copy, cost: Callable[[int], int], label: str, unit: str
    ) -> None:
        budget = self.budget or plan.default_budget()
        peak = self.room.least if self.room else self.method.peak_bytes(self.source, self.length)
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


@dataclass(frozen=True)
class Calibrate:
    """Choose the settings that all chunks of some length share. A task must be picklable."""

    source: Source
    method: Method

    def __call__(self, length: int) -> Keywords:
        return self.method.calibrate(self.source.read, length)


@dataclass(frozen=True)
class Solve:
    """Read, solve and store a chunk, and return its entry for the journal.

    With a `header` the chunk is the whole volume, which is laid out once alpha is known.
    """

    source: Source | Copy
    method: Method
    work: Workspace
    header: Header | None = None

    def __call__(self, chunk: Chunk) -> Entry:
        return self.store(chunk, self.solve(chunk, self.read(chunk)))

    def read(self, chunk: Chunk) -> ChunkData:
        release_freed()
        rows = self.method.rows(chunk.solved)
        if isinstance(self.source, Copy):
            return Excerpt(self.source, rows), None
        return self.source.read(rows.start, rows.stop)

    def solve(self, chunk: Chunk, data: ChunkData) -> Result | Array:
        slices = chunk.solved
        try:
            return self.method.solve(*data, slices)
        except ValueError as error:
            if self.header is not None:
                raise
            raise ValueError(f"in slices {slices.start} to {slices[-1]}: {error}") from error

    def store(self, chunk: Chunk, result: Result | Array) -> Entry:
        if self.header is not None:
            given = self.header["parameters"]
            used = {key: getattr(result, key) for key in ("alpha", "penalty") if key in given}
            self.work.lay_out(self.header | {"parameters": self.method.recorded(used)})
        image = image_of(result)[chunk.inner].astype(self.method.A.dtype, copy=False)
        self.work.store.write(chunk.kept.start, image)
        outcome = None
        if isinstance(result, Result) and self.method.n_slices // 2 in chunk.kept:
            history = {name: np.asarray(values).tolist() for name, values in result.history.items()}
            outcome = Outcome(float(result.alpha), history, result.stop_reason)
        return Entry(chunk.kept.start, list(map(checksum, image)), outcome)
