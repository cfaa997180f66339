"""The one place that sets JIT options, caching and threads.

``@parallel`` and ``@serial`` mark kernels that Python calls, with arrays and scalars by position.
``@inline`` marks helpers that kernels call. A kernel may be a closure over plain constants, which
is how one source is specialised. Nothing is compiled, and no thread started, before the first call.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import threading
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import prange

__all__ = ["inline", "parallel", "prange", "serial", "thread_count", "thread_limit"]

# Never "nnan" or "ninf": they make NaN tests false.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_EXACT = {"contract"}
_REORDERED = {"contract", "reassoc", "nsz"}
# Turning array expressions into parallel loops as well would only cost compile time.
_PRANGE_ONLY = dict.fromkeys(
    ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"), False
)


class _Threads:
    """What this process may do with Numba's thread pool."""

    lock = threading.RLock()
    usable = True
    reentrant = False


def _layer() -> str | None:
    try:
        return str(numba.threading_layer())
    except ValueError:  # no parallel loop has run yet
        return None


def _after_fork() -> None:
    _Threads.lock = threading.RLock()
    # GNU OpenMP aborts in the child of a process that has used it.
    _Threads.usable = _Threads.usable and _layer() != "omp"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def thread_count() -> int:
    """The number of threads that a kernel called from this thread would use."""
    return int(numba.get_num_threads()) if _Threads.usable else 1


@contextlib.contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Let kernels called from this thread use at most ``threads`` threads."""
    if threads is None or not _Threads.usable:
        yield
        return
    before = numba.get_num_threads()
    numba.set_num_threads(max(1, min(threads, numba.config.NUMBA_NUM_THREADS)))
    try:
        yield
    finally:
        numba.set_num_threads(before)


def _is_jitted(value: object) -> bool:
    return type(value).__module__.startswith("numba.")


@functools.cache
def _source_digest(name: str) -> str:
    """A hash of a module and of the modules whose jitted code it can reach.

    Numba only watches the file of the cached function itself, and only its time stamp.
    """
    seen, pending = {__name__, "fastel._simd"}, [name]
    while pending:
        seen.add(current := pending.pop())
        for value in list(vars(sys.modules[current]).values()):
            if isinstance(value, types.ModuleType):
                origin = value.__name__ if any(map(_is_jitted, vars(value).values())) else ""
            else:
                origin = getattr(value, "__module__", "") if _is_jitted(value) else ""
            if origin.startswith("fastel.") and origin not in seen:
                pending.append(origin)
    digest = hashlib.sha256()
    for module in sorted(seen):
        path = getattr(sys.modules.get(module), "__file__", None)
        if path and module.startswith("fastel."):
            digest.update(Path(path).read_bytes())
    return digest.hexdigest()


def _kind(value: Any) -> Any:
    """What decides a value's Numba type, found more quickly than by ``numba.typeof``."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return tuple(map(_kind, value)) if isinstance(value, tuple) else type(value)


class Kernel:
    """A function that is compiled for each kind of arguments at its first use."""

    def __init__(self, function: Any, threaded: bool, reorder: bool) -> None:
        self._function = function
        self._threaded = threaded
        self._fastmath = _REORDERED if reorder else _EXACT
        self._by_kind: dict[Any, Any] = {}
        self._by_signature: dict[Any, Any] = {}
        self.__doc__ = function.__doc__

    def __call__(self, *args: Any) -> Any:
        threaded = self._threaded and _Threads.usable
        key = (threaded, *map(_kind, args))
        compiled = self._by_kind.get(key)
        if compiled is None:
            signature = (threaded, tuple(map(numba.typeof, args)))
            if signature not in self._by_signature:
                self._by_signature[signature] = self._compile(*signature)
            compiled = self._by_kind[key] = self._by_signature[signature]
        if not threaded or _Threads.reentrant:
            return compiled(*args)
        # The workqueue layer aborts the process when two threads enter it at once.
        with _Threads.lock:
            result = compiled(*args)
            _Threads.reentrant = _layer() in ("omp", "tbb")
            return result

    def assembly(self) -> str:
        """The machine code of the variants used so far, compiled afresh."""
        fresh = (self._compile(threaded, kinds, False) for threaded, kinds in self._by_signature)
        return "\n".join(text for one in fresh for text in one.inspect_asm().values())

    def _compile(self, threaded: bool, signature: tuple[Any, ...], cache: bool = True) -> Any:
        options = {**_OPTIONS, "fastmath": self._fastmath}
        options["parallel"] = dict(_PRANGE_ONLY) if threaded else False
        try:
            dispatcher = numba.njit(self._renamed(threaded, signature), cache=cache, **options)
            dispatcher.compile(signature)
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
            if not cache:
                raise
            # A read-only install, a full disk or a damaged cache costs time and nothing else.
            return self._compile(threaded, signature, cache=False)
        return dispatcher

    def _renamed(self, threaded: bool, signature: tuple[Any, ...]) -> Any:
        """A copy of the function whose name, and so whose cache file, is this variant's alone.

        Variants that share Numba's index can be mixed up by two processes that compile at once.
        """
        source = self._function
        target = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()
        constants = [cell.cell_contents for cell in source.__closure__ or ()]
        traits = (threaded, signature, constants, target, numba.config.BOUNDSCHECK)
        text = f"{_source_digest(source.__module__)}{traits}{numba.__version__}"
        copy = types.FunctionType(
            source.__code__, source.__globals__, source.__name__, None, source.__closure__
        )
        copy.__qualname__ = f"{source.__name__}_{hashlib.sha256(text.encode()).hexdigest()[:12]}"
        return copy


def parallel(function: Callable[..., Any] | None = None, *, reorder: bool = False) -> Any:
    """Make a kernel whose ``prange`` loops use all threads; ``reorder`` lets sums vectorise."""
    if function is None:
        return functools.partial(parallel, reorder=reorder)
    return Kernel(function, threaded=True, reorder=reorder)


def serial(function: Callable[..., Any] | None = None, *, reorder: bool = False) -> Any:
    """Make a kernel that runs on the calling thread; ``reorder`` lets sums vectorise."""
    if function is None:
        return functools.partial(serial, reorder=reorder)
    return Kernel(function, threaded=False, reorder=reorder)


def inline(function: Callable[..., Any] | None = None, *, reorder: bool = False) -> Any:
    """Make a helper that is compiled into the kernels that call it."""
    if function is None:
        return functools.partial(inline, reorder=reorder)
    fastmath = _REORDERED if reorder else _EXACT
    return numba.njit(
        function, forceinline=True, no_cpython_wrapper=True, fastmath=fastmath, **_OPTIONS
    )
