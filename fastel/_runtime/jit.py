"""The one place that sets JIT options, caching and threads.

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

from fastel._runtime import launch, simd

Worker = tuple[int, int]
"""The index of a share of the work, and the number of shares."""

# Never "nnan" or "ninf": they make NaN tests false.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_EXACT = {"contract"}
_REORDERED = {"contract", "reassoc", "nsz"}
_GRAIN = 20_000  # array elements, below which waking other threads costs more than it saves
_SHARE, _MOST_SHARES = 2**17, 32  # the fewest elements in one, and the most for each thread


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


@functools.cache
def _start_threads() -> None:
    """Start Numba's pool, with a short spin unless the user has chosen otherwise.

    GNU OpenMP spins for milliseconds at each barrier. When another program holds one core, that
    makes a solve of many short kernels a hundred times slower. It reads the setting as it loads.
    """
    with _Threads.lock:
        ours = not {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"} & os.environ.keys()
        if ours:
            os.environ["GOMP_SPINCOUNT"] = "4000"
        try:
            numba.get_num_threads()
        finally:
            if ours:
                del os.environ["GOMP_SPINCOUNT"]


def thread_count() -> int:
    """The number of threads that a kernel called from this thread would use."""
    if not _Threads.usable:
        return 1
    _start_threads()
    return int(numba.get_num_threads())


@contextlib.contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Let kernels called from this thread use at most ``threads`` threads."""
    if threads is None or not _Threads.usable:
        yield
        return
    before = thread_count()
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
    seen, pending = (
        {__name__, "fastel._runtime.launch", "fastel._runtime.simd.target"},
        [name, "fastel._runtime.simd"],
    )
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
        return value.dtype, value.ndim, value.flags.num
    return tuple(map(_kind, value)) if isinstance(value, tuple) else type(value)


def _own_copy(function: Any, signature: tuple[Any, ...]) -> Any:
    """A copy of the function whose name, and so whose cache file, is this variant's alone.

    Variants that share Numba's index can be mixed up by two processes that compile at once.
    """
    target = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()
    constants = [cell.cell_contents for cell in function.__closure__ or ()]
    build = (target, simd.REGISTER_BYTES, numba.config.BOUNDSCHECK, numba.__version__)
    traits = (signature, constants, build)
    digest = hashlib.sha256(f"{_source_digest(function.__module__)}{traits}".encode()).hexdigest()
    copy = types.FunctionType(
        function.__code__, function.__globals__, function.__name__, None, function.__closure__
    )
    copy.__qualname__ = f"{function.__name__}_{digest[:12]}"
    return copy


def _load_without_the_compiler(dispatcher: Any) -> None:
    """Spare a cache hit the third of a second in which Numba imports all that it can compile."""
    with contextlib.suppress(AttributeError, ImportError):  # on a Numba that is built otherwise
        from numba.core.runtime import rtsys

        load = dispatcher._cache._load_overload

        def quick(signature: Any, context: Any) -> Any:
            rtsys.initialize(context)
            return load(signature, context)

        dispatcher._cache.load_overload = quick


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


def _compile(function: Any, signature: tuple[Any, ...], cache: bool = True, **options: Any) -> Any:
    try:
        dispatcher = numba.njit(_own_copy(function, signature), cache=cache, **_OPTIONS, **options)
        _load_without_the_compiler(dispatcher)
        with _without_collection():
            dispatcher.compile(signature)
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
        if not cache:
            raise
        # A read-only install, a full disk or a damaged cache costs time and nothing else.
        return _compile(function, signature, cache=False, **options)
    return dispatcher


def _address(dispatcher: Any) -> int:
    (compiled,) = dispatcher.overloads.values()
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@functools.cache
def _parallel_loop() -> tuple[Any, int]:
    """The loop, which must stay alive, and its address."""
    dispatcher = _compile(launch.run_workers, launch.LOOP, parallel=True)
    return dispatcher, _address(dispatcher)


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
        count = thread_count() if size >= _GRAIN else 1
        each = min(size // (count * _SHARE), _MOST_SHARES) if self._balance else 1
        shares = count * max(each, 1)
        if count == 1:
            failed = launch(address, 0, 1, 1, args)
        elif _Threads.reentrant:
            failed = launch(address, _parallel_loop()[1], count, shares, args)
        else:
            # The workqueue layer aborts the process when two threads enter it at once.
            with _Threads.lock:
                failed = launch(address, _parallel_loop()[1], count, shares, args)
                _Threads.reentrant = _layer() in ("omp", "tbb")
        if failed:
            raise RuntimeError(
                f"the kernel {self._function.__name__} ran out of memory or failed a bounds check"
            )
        return None

    def _variant(self, kinds: tuple[Any, ...]) -> tuple[Any, int, Any]:
        signature = (launch.WORKER, *kinds) if self._threaded else kinds
        if signature not in self._by_signature:
            # Python calls a parallel kernel only through `launch`, which only borrows its arrays.
            compiled = _compile(
                self._function,
                signature,
                fastmath=self._fastmath,
                no_cpython_wrapper=self._threaded,
            )
            start = None
            if self._threaded:
                arguments = (*launch.LAUNCH, numba.types.Tuple(kinds))
                # The types are known by now, so its own search for them is skipped.
                start = _compile(launch.launch, arguments, _nrt=False).get_overload(arguments)
            self._by_signature.setdefault(signature, (compiled, _address(compiled), start))
        return self._by_signature[signature]

    def assembly(self) -> str:
        """The machine code of the variants used so far, compiled afresh."""
        fresh = [
            _compile(self._function, signature, cache=False, fastmath=self._fastmath)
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
    traits = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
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
