"""What all iterative solvers share: batches of slices, history, callbacks and the result."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fastel import _checks
from fastel._checks import Array
from fastel._penalties import Penalty

Callback = Callable[[Array], Any]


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
    """

    image: Array = field(repr=False)
    alpha: float
    history: Mapping[str, Array] = field(repr=False)
    stop_reason: str
    preconditioner: str | None
    penalty: Penalty | None


class Step(NamedTuple):
    """A solver's state after an iteration. The numbers are by slice."""

    images: Array
    misfit: Array  # squared
    change: Array
    converged: bool


def drive(
    steps: Callable[[slice], Iterator[Step]],
    shape: tuple[int, ...],
    *,
    batch: int,
    iterations: int,
    callback: Callback | None,
    progress: bool,
    alpha: float = 0.0,
    preconditioner: str | None = None,
    penalty: Penalty | None = None,
) -> Result:
    """Run ``steps`` on each batch of the slices of an image of ``shape``."""
    _checks.function("callback", callback)
    count = shape[0] if len(shape) == 3 else 1
    batch = count if callback is not None else batch  # it is shown the whole stack
    starts = range(0, count, batch)
    image, traces, reason = None, [], "converged"
    with _Progress(progress, len(starts) * iterations) as bar:
        for start in starts:
            trace = []
            for step in steps(slice(start, start + batch)):
                trace.append((step.misfit.sum(), step.change.max()))
                bar.advance(1)
                verdict = callback and callback(step.images.reshape(shape).copy())
                if verdict is True or verdict is np.True_:
                    reason = "callback"
                elif not step.converged and len(trace) == iterations:
                    reason = "iterations"
                elif not step.converged:
                    continue
                break
            bar.advance(iterations - len(trace))
            traces.append(trace)
            if image is None:
                image = np.empty((count, *shape[-2:]), step.images.dtype)
            image[start : start + batch] = step.images
    assert image is not None
    if not np.isfinite([image.min(), image.max()]).all():
        raise FloatingPointError(
            f"the image overflowed {image.dtype}: rescale the data or alpha, or use float64"
        )
    return Result(image.reshape(shape), alpha, _history(traces), reason, preconditioner, penalty)


def _history(traces: list[list[tuple[float, float]]]) -> dict[str, Array]:
    """One history for all batches; one that stopped early keeps its last values."""
    length = max(map(len, traces))
    table = np.array([trace + trace[-1:] * (length - len(trace)) for trace in traces])
    misfit = np.sqrt(np.maximum(table[..., 0].sum(axis=0), 0))
    return {"misfit": misfit, "change": table[..., 1].max(axis=0)}


class _Progress:
    """A progress bar, or nothing."""

    def __init__(self, shown: bool, total: int) -> None:
        self._bar = None
        if shown:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=total, unit="iteration")

    def advance(self, count: int) -> None:
        if self._bar is not None:
            self._bar.update(count)

    def __enter__(self) -> _Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
