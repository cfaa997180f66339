"""Large arrays that an iteration drops and makes again, without going back to the system.

The system would hand out fresh pages each time. Clearing and mapping them takes a sixth of a large
solve, and threads do it one after another.
"""

from __future__ import annotations

import contextlib
import contextvars
import math
import weakref
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import DTypeLike

from fastel._checks import Array

_LEAST_BYTES = 2**20  # the C library keeps smaller blocks by itself

_spare: contextvars.ContextVar[dict[int, list[Array]] | None] = contextvars.ContextVar(
    "spare", default=None
)


@contextlib.contextmanager
def recycling() -> Iterator[None]:
    """Within this, `empty` reuses the memory of its arrays once nothing refers to them."""
    spare: dict[int, list[Array]] = {}
    token = _spare.set(spare)
    try:
        yield
    finally:
        _spare.reset(token)
        spare.clear()


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """As `numpy.empty`."""
    size, spare = math.prod(shape) * np.dtype(dtype).itemsize, _spare.get()
    if spare is None or size < _LEAST_BYTES:
        return np.empty(shape, dtype)
    try:
        memory = spare.setdefault(size, []).pop()
    except IndexError:
        memory = np.empty(size, np.uint8)
    # Every view of an array over a buffer keeps that array alive, so it goes last.
    owner = np.frombuffer(memory.data, dtype)
    weakref.finalize(owner, lambda: spare.get(size, []).append(memory))
    return owner.reshape(shape)


def empty_like(array: Array) -> Array:
    """A C-ordered array of the same shape and type."""
    return empty(array.shape, array.dtype)


def in_place(transform: Callable[..., Array], array: Array, **options: object) -> None:
    """Apply one of SciPy's transforms. Its own overwrite their input; another backend may not."""
    result = transform(array, overwrite_x=True, **options)
    if not np.may_share_memory(array, result):
        array[...] = result
