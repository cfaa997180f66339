"""Kernels: the one place that sets JIT options.

``@parallel`` and ``@serial`` mark kernels that Python calls, with arrays and scalars by position.
A parallel kernel runs once for each share: its first parameter is the worker, which the caller
leaves out, and it loops over ``split(worker, n)``.
``@inline`` marks helpers that kernels call. A kernel may be a closure over plain constants, which
is how one source is specialised. Nothing is compiled, and no thread started, before the first call.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np

from fastel._runtime import cache, internals, launch, threads

Worker = tuple[int, int]
"""The index of a share of the work, and the number of shares."""

# Never "nnan" or "ninf": they make NaN tests false.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", **internals.NO_C_WRAPPER}
_EXACT = {"contract"}
_REORDERED = {"contract", "reassoc", "nsz"}
_GRAIN = 20_000  # array elements, below which waking other threads costs more than it saves
_NOTICE = "fastel: compiling kernels for this CPU, once (`fastel compile` does it ahead of time)"
_SHARE, _MOST_SHARES = 2**17, 32  # the fewest elements in one, and the most for each thread


def _kind(value: Any) -> Any:
    """What decides a value's Numba type, found more quickly than by ``numba.typeof``."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return tuple(map(_kind, value)) if isinstance(value, tuple) else type(value)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, which takes 7% of a compilation and finds next to nothing."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _Announcing(cache.CacheFile):
    """A kernel's file. If it is missing, the wait that follows is explained on a terminal."""

    said = False

    def read(self) -> bytes | None:
        payload = super().read()
        if payload is None and not _Announcing.said:
            _Announcing.said = True
            with contextlib.suppress(AttributeError, OSError, ValueError):  # none, or closed
                if sys.stderr.isatty():
                    print(_NOTICE, file=sys.stderr, flush=True)
        return payload


def silence() -> None:
    """Do not say that kernels are being compiled."""
    _Announcing.said = True


def _compile(function: Any, signature: tuple[Any, ...], cached: bool = True, **options: Any) -> Any:
    """A dispatcher of this one signature, loaded from the cache if it is there."""
    options |= _OPTIONS
    name = f"{function.__name__}_{cache.fingerprint(function, signature, options)}"
    # Machine code is linked by name, so each variant needs its own.
    variant = types.FunctionType(
        function.__code__, function.__globals__, function.__name__, None, function.__closure__
    )
    variant.__qualname__ = name
    dispatcher = numba.njit(variant, **options)
    if cached:
        internals.use_store(dispatcher, _Announcing(name))
    with _without_collection():
        dispatcher.compile(signature)
    return dispatcher


@functools.cache
def _parallel_loop() -> tuple[Any, int]:
    """The loop, which must stay alive, and its address."""
    dispatcher = _compile(launch.run_workers, launch.LOOP, parallel=True)
    return dispatcher, internals.address(dispatcher)


class Kernel:
    """A function that is compiled for each kind of arguments at its first use."""

    def __init__(self, function: Any, threaded: bool, reorder: bool, balance: bool = False) -> None:
        self._function, self._threaded, self._balance = function, threaded, balance
        self._fastmath = _REORDERED if reorder else _EXACT
        self._by_kind: dict[Any, Any] = {}
        self._by_signature: dict[Any, Any] = {}
        self.__doc__ = function.__doc__

    def __call__(self, *args: Any) -> Any:
        key = tuple(map(_kind, args))
        variant = self._by_kind.get(key)
        if variant is None:
            variant = self._by_kind[key] = self._variant(tuple(map(numba.typeof, args)))
        compiled, address, launch = variant
        if not self._threaded:
            return compiled(*args)
        size = sum([getattr(value, "size", 0) for value in args])
        count = threads.thread_count() if size >= _GRAIN else 1
        each = min(size // (count * _SHARE), _MOST_SHARES) if self._balance else 1
        shares = count * max(each, 1)
        if count == 1:
            failed = launch(address, 0, 1, 1, args)
        else:
            failed = threads.in_pool(launch, address, _parallel_loop()[1], count, shares, args)
        if failed:
            raise RuntimeError(
                f"the kernel {self._function.__name__} ran out of memory or failed a bounds check"
            )
        return None

    def _variant(self, kinds: tuple[Any, ...]) -> tuple[Any, int, Any]:
        if numba.config.DISABLE_JIT:
            raise RuntimeError(
                "fastel cannot run with NUMBA_DISABLE_JIT set, as its kernels are written in "
                "vector instructions that have no Python form: unset it. "
                "NUMBA_BOUNDSCHECK=1 checks their indices"
            )
        signature = (launch.WORKER, *kinds) if self._threaded else kinds
        if signature not in self._by_signature:
            # Python calls a parallel kernel only through `launch`, which only borrows its arrays.
            options = internals.NO_PYTHON_WRAPPER if self._threaded else {}
            compiled = _compile(self._function, signature, fastmath=self._fastmath, **options)
            start = None
            if self._threaded:
                arguments = (*launch.LAUNCH, numba.types.Tuple(kinds))
                start = internals.entry_point(
                    _compile(launch.launch, arguments, **internals.NO_REFERENCE_COUNTS)
                )
            self._by_signature.setdefault(signature, (compiled, internals.address(compiled), start))
        return self._by_signature[signature]

    def assembly(self) -> str:
        """The machine code of the variants used so far, compiled afresh."""
        fresh = [
            _compile(self._function, signature, cached=False, fastmath=self._fastmath)
            for signature in self._by_signature
        ]
        return "\n".join(text for one in fresh for text in one.inspect_asm().values())


def parallel(
    function: Callable[..., Any] | None = None, *, reorder: bool = False, balance: bool = False
) -> Any:
    """Make a kernel that runs on all threads; ``reorder`` lets sums vectorise.

    With ``balance``, large work is cut into more shares than threads, which evens out their
    speeds. It does not suit a kernel that sets up much, or holds scratch, for each worker.
    """
    if function is None:
        return functools.partial(parallel, reorder=reorder, balance=balance)
    return Kernel(function, threaded=True, reorder=reorder, balance=balance)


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
    # Helpers allocate nothing, so they need no reference counts, which can cost more than they do.
    traits = {"forceinline": True, **internals.NO_PYTHON_WRAPPER, **internals.NO_REFERENCE_COUNTS}
    return numba.njit(function, fastmath=fastmath, **traits, **_OPTIONS)


@inline
def split(worker: Worker, count: int) -> range:
    """This worker's part of ``range(count)``."""
    index, workers = worker
    return range(index * count // workers, (index + 1) * count // workers)


@inline
def split_elements(worker: Worker, count: int) -> range:
    """As `split`, with unsigned indices, which a loop needs to be vectorised."""
    index, workers = worker
    return range(np.uint64(index * count // workers), np.uint64((index + 1) * count // workers))
