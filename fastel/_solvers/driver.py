"""What all iterative solvers share: batches of slices, history, callbacks and the result."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastel import _checks
from fastel._checks import Array
from fastel._penalties import Penalty
from fastel._penalties.base import traits
from fastel._progress import progress_bar
from fastel._runtime.pool import recycling
from fastel._runtime.threads import each, thread_count, thread_limit
from fastel._solvers.problem import Problem

Callback = Callable[[Array], object]
_WORKING_PAIRS = 16  # of an image and its data, for each slice that is being solved
_BATCH_SHARE = 0.25  # of the machine's memory: the most that is spent on speed alone


@dataclass(frozen=True, eq=False)
class Result:
    """What an iterative solver found, and how.

    Attributes
    ----------
    image : ndarray
        (rows, columns), or (slices, rows, columns) for a stack.
    alpha : float
        The strength of the penalty that was used.
    history : mapping of str to ndarray
        One value for each iteration. ``"misfit"`` is the norm of the weighted residual, or for
        counts the root of the Poisson deviance; ``"change"`` is the step's norm over the image's.
    stop_reason : {"converged", "iterations", "callback", "lazy"}
        The stopping rule was met, the iterations ran out, or the callback returned True. With a
        Dask array nothing has run yet: the image and an automatic alpha are lazy too.
    preconditioner : {"cholmod", "superlu", "fourier", "jacobi", None}
        The one that really ran.
    penalty : Penalty or None
        The penalty with the parameters that were used.

    Examples
    --------
    >>> import fastel
    >>> case = fastel.simulate.ct_case(32, views=20)
    >>> result = fastel.cgls(case.sinogram, case.projector, iterations=3)
    >>> result.stop_reason, len(result.history["misfit"])
    ('iterations', 3)
    """

    image: Array = field(repr=False)
    alpha: float
    history: Mapping[str, Array] = field(repr=False)
    stop_reason: str
    preconditioner: str | None
    penalty: Penalty | None


class Step(NamedTuple):
    """A solver's state after an iteration. The numbers are by slice or by problem."""

    images: Array
    misfit: Array  # squared
    change: Array
    converged: bool


def _working_bytes(problem: Problem) -> int:
    return _WORKING_PAIRS * sum(problem.A.shape) * problem.A.dtype.itemsize


def has_room(problem: Problem) -> bool:
    """Whether the machine can hold conjugate gradients on all slices at once."""
    needed = problem.count * _working_bytes(problem)
    return needed <= _checks.memory_for(needed)


def batch_size(problem: Problem, together: bool = False) -> int:
    """How many problems to solve at once: all if they must go ``together``, and if they fit."""
    A, each = problem.A, _working_bytes(problem)
    if not together:
        batch = min(problem.count, A.batching.slices)
        room = _BATCH_SHARE * _checks.memory_for(batch * each)
        return int(max(min(batch, room / each), 1))
    _checks.fits_memory(f"solving {problem.stack_shape[0]} slices at once", problem.count * each)
    return problem.count


def batches(problem: Problem, size: int) -> list[slice]:
    """Each batch of problems, as an index of data and of images alike."""
    if size >= problem.count:
        return [slice(None)]
    return [slice(start, start + size) for start in range(0, problem.count, size)]


def is_coupled(problem: Problem, penalty: Penalty | None) -> bool:
    """Whether all slices have to be solved together."""
    return problem.A.whole or traits(penalty).couples


def drive(
    steps: Callable[[slice], Iterator[Step]],
    problem: Problem,
    *,
    iterations: int,
    callback: Callback | None,
    progress: bool,
    alpha: float = 0.0,
    preconditioner: str | None = None,
    penalty: Penalty | None = None,
    lean: bool = False,
) -> Result:
    """Run ``steps`` on each batch of the slices. A ``lean`` solver holds only a few images."""
    A, shape = problem.A, problem.image_shape
    together = callback is not None or is_coupled(problem, penalty)
    batch, workers = problem.count if lean else batch_size(problem, together), 1
    # Slices go faster side by side than with all threads on each in turn, as none waits for the
    # others. A user's penalty is not known to be safe for that.
    if traits(penalty).builtin and not together and A.batching.threaded:
        workers = min(thread_count(), batch)
    parts, threads = batches(problem, batch // workers), thread_count()
    image, abandoned = np.empty(problem.stack_shape, A.dtype), threading.Event()
    finished: list[slice] = []

    def solve(part: slice) -> tuple[list[tuple[float, float]], str]:
        trace: list[tuple[float, float]] = []
        reason, path = None, steps(part)
        while reason is None:
            # The last few take over the threads of those that are done.
            with thread_limit(threads // min(workers, len(parts) - len(finished))):
                step = next(path)
            trace.append((step.misfit.sum(), step.change.max()))
            advance(1)
            verdict = callback and callback(step.images.reshape(shape).copy())
            if verdict is True or verdict is np.True_:
                reason = "callback"
            elif step.converged:
                reason = "converged"
            elif len(trace) == iterations or abandoned.is_set():
                reason = "iterations"
        advance(iterations - len(trace))
        del path  # with all that the solver holds
        image[part] = step.images
        finished.append(part)
        return trace, reason

    with progress_bar(progress, "solving", len(parts) * iterations) as advance, recycling():
        traces, reasons = zip(*each(solve, parts, workers, abandoned), strict=True)
    if not np.isfinite([image.min(), image.max()]).all():
        raise FloatingPointError(
            f"the image overflowed {image.dtype}: rescale the data or alpha, or use float64"
        )
    reason = "iterations" if "iterations" in reasons else reasons[0]
    return Result(image.reshape(shape), alpha, _history(traces), reason, preconditioner, penalty)


def _history(traces: Sequence[list[tuple[float, float]]]) -> dict[str, Array]:
    """One history for all batches; one that stopped early keeps its last values."""
    length = max(map(len, traces))
    table = np.array([trace + trace[-1:] * (length - len(trace)) for trace in traces])
    misfit = np.sqrt(np.maximum(table[..., 0].sum(axis=0), 0))
    return {"misfit": misfit, "change": table[..., 1].max(axis=0)}
