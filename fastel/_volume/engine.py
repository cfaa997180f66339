"""A run from its arguments to the published volume."""

from __future__ import annotations

import dataclasses
import errno
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastel import _checks
from fastel._checks import Array
from fastel._projectors import Projector, Setup
from fastel._version import __version__
from fastel._volume import plan
from fastel._volume.cluster import Cluster, Local
from fastel._volume.describe import Json, describe
from fastel._volume.formats import FORMAT, FORMAT_VERSION, Header, store_for
from fastel._volume.job import Job
from fastel._volume.methods import Keywords, Method
from fastel._volume.output import PathLike, check_store, publish
from fastel._volume.slabs import method_for
from fastel._volume.source import Source
from fastel._volume.stored import Volume
from fastel._volume.threads import limited
from fastel._volume.workspace import Workspace, claimed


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

    @property
    def parameters(self) -> Mapping[str, Json]:
        """The method's settings, as they are stored."""
        return self.volume.header["parameters"]


def run(
    source: Source,
    A: Setup,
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
        job = Job(source, solver, header, runner, budget or runner.budget(), progress)
        fingerprint = {"sha256": source.fingerprint()}
        identity = {"input": fingerprint, "operator": _signature(solver), "output": header}
        with _explained(target.path), claimed(target, identity, overwrite) as work:
            summary = _summary(work, solver.n_slices, job.complete(work))
            if review is not None:
                work.store.amend(summary.volume.header | {"report": describe(review(summary))})
            check_store(target, overwrite)  # hours may have passed
            publish(work.store, target)
            work.remove()
    return dataclasses.replace(summary, path=target.path, volume=Volume(target, target.header()))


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
