"""Every use of Numba that its documented interface does not cover.

To support a new Numba, change this file alone. `_NEEDED` lists what it relies on, so that a Numba
which lacks any of it is refused at import.
"""

from __future__ import annotations

import pickle
import pkgutil
from typing import Any, Protocol

import llvmlite.binding
import numba
from numba import types

OLDEST, NEWEST = "0.61", "0.68"
"""The versions of Numba that are known to work."""

_NEEDED = {
    "numba.core.cgutils": "alloca_once alloca_once_value do_boundscheck get_or_insert_function "
    "gep_inbounds intp_t make_anonymous_struct pack_array unpack_tuple voidptr_t",
    "numba.core.codegen": "JITCPUCodegen.magic_tuple JITCodeLibrary.get_pointer_to_function",
    "numba.core.compiler": "CompileResult._rebuild CompileResult._reduce",
    "numba.core.cpu": "CPUContext.call_conv CPUContext.make_array CPUTargetOptions._nrt "
    "CPUTargetOptions.no_cfunc_wrapper CPUTargetOptions.no_cpython_wrapper",
    "numba.core.registry": "CPUDispatcher.get_overload cpu_target",
    "numba.core.runtime": "rtsys.initialize",
    "numba.core.serialize": "dumps",
}


def _unsupported(lacking: str) -> ImportError:
    return ImportError(
        f"Numba {numba.__version__} lacks {lacking}, which fastel needs. "
        f"Install a Numba from {OLDEST} to {NEWEST}: pip install 'numba>={OLDEST},<={NEWEST}.99'"
    )


def check() -> None:
    """Raise ImportError unless this Numba has all that is used here."""
    for module, names in _NEEDED.items():
        for name in names.split():
            try:
                pkgutil.resolve_name(f"{module}:{name}")
            except (ImportError, AttributeError) as error:
                raise _unsupported(f"{module}.{name}") from error


check()

cgutils = numba.core.cgutils
"""Helpers for writing LLVM IR."""

NO_C_WRAPPER = {"no_cfunc_wrapper": True}
NO_PYTHON_WRAPPER = {"no_cpython_wrapper": True}
NO_REFERENCE_COUNTS = {"_nrt": False}


def cpu_features() -> set[str]:
    """The features of the CPU that Numba compiles for, such as ``+avx2``."""
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = llvmlite.binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot read them on every platform
            features = ""
    return set(features.split(","))


def target() -> tuple[object, ...]:
    """The CPU, the compiler and those of its settings that change machine code."""
    names = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"
    settings = [repr(getattr(numba.config, name, None)) for name in names]
    cpu = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()
    return cpu, numba.__version__, llvmlite.__version__, *settings


def definition(value: Any) -> tuple[object, ...] | None:
    """The Python function and the options behind a jitted function or an intrinsic."""
    if numba.extending.is_jitted(value):
        return value.py_func, value.targetoptions
    return (value.__wrapped__,) if type(value).__module__ == "numba.core.extending" else None


class ByteStore(Protocol):
    """A place for the bytes of one compiled function."""

    def read(self) -> bytes | None: ...

    def write(self, payload: bytes) -> None: ...


class _StoreAsCache:
    """What a dispatcher asks of its cache."""

    def __init__(self, store: ByteStore) -> None:
        self._store = store

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (payload := self._store.read()) is None:
            return None
        # Numba's own cache first imports all that it can compile, which takes a third of a second.
        numba.core.runtime.rtsys.initialize(context)
        return numba.core.compiler.CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:  # addresses that hold in this process only
            self._store.write(numba.core.serialize.dumps(compiled._reduce()))


def use_store(dispatcher: Any, store: ByteStore) -> None:
    """Make a dispatcher of one signature load its code from the store, or else save it there."""
    if not hasattr(getattr(dispatcher, "_cache", None), "load_overload"):
        raise _unsupported("Dispatcher._cache")
    dispatcher._cache = _StoreAsCache(store)


def address(dispatcher: Any) -> int:
    """The address of the machine code of a dispatcher of one signature."""
    (compiled,) = dispatcher.overloads.values()
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def entry_point(dispatcher: Any) -> Any:
    """A dispatcher of one signature, without its search for the types of the arguments."""
    return dispatcher.get_overload(*dispatcher.signatures)


def call_address(context: Any, builder: Any, address: Any, kinds: Any, values: Any) -> Any:
    """Emit a call of a jitted function that returns nothing; tell whether it raised."""
    shape = context.call_conv.get_function_type(types.none, kinds)
    function = builder.inttoptr(address, shape.as_pointer())
    return context.call_conv.call_function(builder, function, types.none, kinds, values)[0].is_error


def borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Emit an array, or a tuple of them, without its reference count."""
    if isinstance(kind, types.UniTuple):
        parts = cgutils.unpack_tuple(builder, value)
        return cgutils.pack_array(
            builder, [borrowed(context, builder, kind.dtype, part) for part in parts]
        )
    if not isinstance(kind, types.Array):
        return value
    array = context.make_array(kind)(context, builder, value)
    array.meminfo = array.meminfo.type(None)
    return array._getvalue()


def first_element(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """Emit a pointer to an array's values."""
    return context.make_array(kind)(context, builder, array).data


def address_of(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    """Emit a pointer to ``count`` values from a flat index on, obeying ``NUMBA_BOUNDSCHECK``."""
    view = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for offset in (0, count - 1):
            cgutils.do_boundscheck(
                context, builder, builder.add(index, index.type(offset)), view.nitems
            )
    return builder.gep(view.data, [index], inbounds=True)
