"""Large arrays that an iteration drops and makes again, without going back to the system.

The system would hand out fresh pages each time. Clearing and mapping them takes a sixth of a large
solve, and threads do it one after another.
"""

from __future__ import annotations

import contextlib
import contextvars
import ctypes
import math
import weakref
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import DTypeLike

from fastel._checks import Array
from fastel._runtime.libc import linux_function

_LEAST_BYTES = 2**20  # the C library keeps smaller blocks by itself

_Pool = tuple[dict[int, list[Array]], float]  # spare blocks by size, and the slack
_spare: contextvars.ContextVar[_Pool | None] = contextvars.ContextVar("spare", default=None)


@contextlib.contextmanager
def recycling(slack: float = 1) -> Iterator[None]:
    """Within this, `empty` reuses the memory of its arrays once nothing refers to them.

    A block may serve an array that is ``slack`` times smaller, for work whose sizes vary.
    """
    spare: dict[int, list[Array]] = {}
    token = _spare.set((spare, slack))
    try:
        yield
    finally:
        _spare.reset(token)
        spare.clear()


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """As `numpy.empty`."""
    size, pool = math.prod(shape) * np.dtype(dtype).itemsize, _spare.get()
    if pool is None or size < _LEAST_BYTES:
        return np.empty(shape, dtype)
    spare, slack = pool
    held = min((n for n in list(spare) if size <= n <= slack * size and spare[n]), default=size)
    try:
        memory = spare.setdefault(held, []).pop()
    except IndexError:
        memory = np.empty(held, np.uint8)
    # Every view of an array over a buffer keeps that array alive, so it goes last.
    owner = np.frombuffer(memory.data[:size], dtype)
    weakref.finalize(owner, lambda: spare.get(held, []).append(memory))
    return owner.reshape(shape)


def empty_like(array: Array) -> Array:
    """A C-ordered array of the same shape and type."""
    return empty(array.shape, array.dtype)


def in_place(transform: Callable[..., Array], array: Array, **options: object) -> None:
    """Apply one of SciPy's transforms. Its own overwrite their input; another backend may not."""
    result = transform(array, overwrite_x=True, **options)
    if not np.may_share_memory(array, result):
        array[...] = result


def release_freed() -> None:
    """Give back the holes in glibc's heap, which else add up to a fifth to a long run's peak."""
    if trim := linux_function("malloc_trim"):
        trim(ctypes.c_size_t(0))
