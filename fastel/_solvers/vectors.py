"""Vector algebra and conjugate gradients on stacks, with one scalar for each slice or for all.

These replace BLAS, whose idle threads would spin against ours. Sums are taken in float64 over
pieces of a fixed length, so they do not depend on the number of threads.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fastel._checks import Array, native
from fastel._runtime.jit import Worker, parallel, split, split_elements
from fastel._runtime.pool import empty_like
from fastel._runtime.threads import by_rows

Map = Callable[[Array], Array]
_PIECE = 4096


def flat(stack: Array) -> Array:
    """A view with one row for each slice."""
    return stack.reshape(len(stack), -1)


@parallel(reorder=True, balance=True)
def _dots(worker: Worker, a: Array, others: tuple[Array, ...], weights: Array, out: Array) -> None:
    for task in split(worker, out[0].size):
        s, piece = divmod(task, out.shape[2])
        start, end = np.uint64(piece * _PIECE), np.uint64(min((piece + 1) * _PIECE, a.shape[1]))
        own = min(s, len(weights) - 1)
        for k in range(len(out)):
            total, b = 0.0, others[k]
            if own < 0:
                for i in range(start, end):
                    total += np.float64(a[s, i]) * np.float64(b[s, i])
            else:
                for i in range(start, end):
                    total += np.float64(a[s, i]) * np.float64(b[s, i] * weights[own, i])
            out[k, s, piece] = total


@parallel(balance=True)
def _combine(worker: Worker, y: Array, x: Array, factors: Array) -> None:
    for s in range(len(y)):
        keep, add = factors[0, s], factors[1, s]
        for i in split_elements(worker, y.shape[1]):
            y[s, i] = keep * y[s, i] + add * x[s, i]


def dot(a: Array, b: Array, coupled: bool = False, weights: Array | None = None) -> Array:
    """Each slice's dot product or, if they are ``coupled``, the whole stack's alone.

    ``weights`` is a stack, or one slice for all.
    """
    return dots(a, [b], coupled, weights)[0]


def dots(a: Array, others: list[Array], coupled: bool, weights: Array | None = None) -> Array:
    """The `dot` of ``a`` with one or two ``others``, in one pass."""
    a, pair = flat(a), (flat(others[0]), flat(others[-1]))
    out = np.empty((len(others), len(a), -(-a.shape[1] // _PIECE)))
    weights = a[:0] if weights is None else native(weights, a.dtype).reshape(-1, a.shape[1])
    _dots(a, pair, weights, out)
    return pooled(out.sum(axis=2), coupled)


def product(a: Array, b: Array) -> Array:
    """``a * b``, in the shape of ``a``."""
    out = empty_like(a)
    by_rows(np.multiply, a, b, out)
    return out


def pooled(sums: Array, coupled: bool) -> Array:
    """Sums by slice along the last axis, or their total alone."""
    return sums.sum(axis=-1, keepdims=True) if coupled else sums


def by_slice(stack: Array, first: Array | float, second: Array | float) -> Array:
    """Two factors for each slice of a stack, as kernels take them."""
    factors = np.empty((2, len(stack)), stack.dtype)
    factors[0], factors[1] = first, second
    return factors


def combine(y: Array, keep: Array | float, x: Array, add: Array | float) -> None:
    """``y = keep * y + add * x`` in place."""
    _combine(flat(y), flat(x), by_slice(y, keep, add))


def ratio(a: Array | float, b: Array) -> Array:
    """``a / b``, and zero where ``b`` is not positive."""
    return np.divide(a, b, out=np.zeros(len(b)), where=b > 0)


def conjugate_gradients(
    apply: Map,
    residual: Array,
    precondition: Map | None,
    iterations: int,
    coupled: bool,
    small: Callable[[Array, Array], Array] | None = None,
    enough: float = 0.0,
) -> Array:
    """Solve ``apply(x) = residual`` from zero, using up ``residual``.

    ``small`` gets the squared norms of the last step and of the solution so far, and tells which
    slices may stop. So does one whose preconditioned residual is down to the share ``enough``.
    """
    # At unit norm, no choice of the user's units can overflow or underflow float32.
    size = np.sqrt(dot(residual, residual, coupled))
    running = size > 1e-36
    combine(residual, ratio(1, size * running), residual, 0)
    solution, direction = np.zeros_like(residual), np.zeros_like(residual)
    previous, floor = np.zeros(len(size)), None
    for remaining in reversed(range(iterations)):
        preconditioned = residual if precondition is None else precondition(residual)
        norm = dot(residual, preconditioned, coupled)
        floor = (
            norm * max(float(np.finfo(residual.dtype).eps), enough) ** 2 if floor is None else floor
        )
        running &= norm > floor
        if not running.any():
            break
        combine(direction, ratio(norm * running, previous), preconditioned, running)
        image = apply(direction)
        step, previous = ratio(norm * running, dot(direction, image, coupled)), norm
        combine(solution, 1, direction, step)
        if not remaining:
            break
        combine(residual, 1, image, -step)
        if small is not None:
            moved = (size * step) ** 2 * dot(direction, direction, coupled)
            running &= ~small(moved, size**2 * dot(solution, solution, coupled))
    combine(solution, size, solution, 0)
    return solution
