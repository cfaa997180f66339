"""Input checks. Each error names the argument and the cause."""

from __future__ import annotations

import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Option = TypeVar("Option", bound=str | None)

MAX_SIDE = 32768
"""The most pixels along a side of an image, and the most detector bins."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def numeric(name: str, value: object) -> Array:
    """``value`` as a non-empty array of real numbers; a masked array gives its data."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        found = {"c": "complex numbers", "U": "text", "S": "text"}.get(array.dtype.kind)
        found = found or (type(value).__name__ if array.ndim == 0 else f"dtype {array.dtype}")
        raise TypeError(f"{name} must be numeric, an array of real numbers, not {found}")
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}")
    return array


def native(array: Array, dtype: DTypeLike) -> Array:
    """The array as kernels take it: C-ordered, aligned, writable, of ``dtype``. May copy."""
    if type(array) is np.ndarray and array.dtype == dtype and array.flags.carray:
        return array  # the common case, which `require` takes microseconds to find
    with np.errstate(over="ignore"):  # `finite` reports what does not fit
        return np.require(array, dtype, ("C", "A", "W", "E"))


def finite(name: str, array: Array, advice: str = "") -> Array:
    """The array, unless it holds NaN or infinity."""
    if not (np.isfinite(array.min()) and np.isfinite(array.max())):
        bad = ~np.isfinite(array)
        first = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        raise ValueError(
            f"{name} must be finite in {array.dtype}, but holds {np.count_nonzero(bad)} NaN or "
            f"infinite values, the first at index {first}{advice}"
        )
    return array


def real_array(name: str, value: object, dtype: DTypeLike = np.float64) -> Array:
    """``value`` as a finite, non-empty array that kernels can take. It may be ``value`` itself."""
    array = numeric(name, value)
    if np.ma.is_masked(value):
        raise ValueError(
            f"{name} has masked values, which cannot be left out here: fill them, "
            f"or use reconstruct, which ignores masked data"
        )
    return finite(name, native(array, dtype))


def non_negative(name: str, array: Array, advice: str = "") -> Array:
    """The array, unless it holds a negative value."""
    if array.min() < 0:
        raise ValueError(
            f"{name} must not be negative, but {np.count_nonzero(array < 0)} values are "
            f"(the lowest is {array.min():g}){advice}"
        )
    return array


def broadcast(name: str, array: Array, shape: tuple[int, ...]) -> Array:
    """A read-only view of the array in ``shape``."""
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}") from None


def integer(name: str, value: object, minimum: int = 1, maximum: int | None = None) -> int:
    """``value`` as an int within bounds. Floats are refused, even whole ones."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    if maximum is not None and int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum}, not {value}")
    return int(value)


def number(name: str, value: object, minimum: float = -math.inf) -> float:
    """``value`` as a finite float of at least ``minimum``."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    if float(value) < minimum:
        bound = "not be negative" if minimum == 0 else f"be at least {minimum:g}"
        raise ValueError(f"{name} must {bound}, but is {value}")
    return float(value)


def positive(name: str, value: object) -> float:
    """``value`` as a finite float above zero."""
    if (checked := number(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    return checked


def choice(name: str, value: object, options: Collection[Option]) -> Option:
    """``value``, if it is one of the options."""
    if not (value is None or isinstance(value, str)) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return cast(Option, value)


def function(name: str, value: object) -> None:
    """Refuse anything but a callable or None."""
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function, not {value!r}")


def precision(dtype: DTypeLike) -> np.dtype[np.floating]:
    """``dtype`` as float32 or float64."""
    try:
        if dtype is not None and np.dtype(dtype).name in ("float32", "float64"):
            return np.dtype(np.dtype(dtype).name)
    except TypeError:
        pass
    raise ValueError(f"dtype must be float32 or float64, not {dtype!r}")


def memory_for(needed: float) -> float:
    """The bytes that this machine has, or infinity if so few are ``needed`` that any has them."""
    if needed < 2**28:
        return math.inf
    import psutil

    limit = psutil.virtual_memory().total
    try:
        with open("/sys/fs/cgroup/memory.max") as file:  # a container's or batch job's limit
            return min(limit, int(file.read()))
    except (OSError, ValueError):
        return limit


def fits_memory(task: str, needed: float) -> None:
    """Refuse a task that needs more bytes than this machine has."""
    limit = memory_for(needed)
    if needed > limit:
        raise MemoryError(
            f"{task} needs about {needed / 2**30:,.1f} GiB of memory, but this machine has "
            f"{limit / 2**30:,.1f} GiB: bin the data, or work on fewer slices at a time"
        )
