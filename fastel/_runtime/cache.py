"""The cache of compiled kernels on disk: one file for each variant, named by its content.

Numba's own cache watches only the file that defines a kernel, so it misses an edit of a helper or
a constant elsewhere, and it runs whatever bytes it finds. Here the name is a hash of all that the
kernel can reach, and a checksum guards the bytes. No index is kept, so processes cannot clash.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import sys
import types
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

from fastel._runtime import internals, simd
from fastel._runtime.folder import used
from fastel._runtime.folder import writable as _folder

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_LIBRARIES = {"numba", "numpy", "llvmlite", *sys.stdlib_module_names}  # known by their versions


def fingerprint(function: Any, signature: tuple[Any, ...], options: dict[str, Any]) -> str:
    """A hash of all that decides a kernel's machine code. Paths and times do not."""
    parts: list[object] = []
    _describe((function, signature, options), (), {}, parts)
    build = _runtime_digest(), internals.target(), simd.REGISTER_BYTES
    versions = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), np.__version__
    return hashlib.sha256(repr((*parts, build, versions)).encode()).hexdigest()[:24]


@functools.cache
def _runtime_digest() -> str:
    """The vector operators are registered with Numba, so no name in a kernel leads to them."""
    modules: tuple[Any, ...] = internals, simd
    sources = (module.__loader__.get_data(module.__file__) for module in modules)
    return hashlib.sha256(b"".join(sources)).hexdigest()


def _names(code: types.CodeType) -> Iterator[str]:
    """The globals and attributes that some code names, with those of the functions inside it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _describe(value: Any, names: tuple[str, ...], seen: dict[Any, int], out: list[object]) -> None:
    """List plain values that stand for ``value``, as it is used by code that mentions ``names``."""
    inner: Any = ()
    if value is None or isinstance(value, str | int | float):
        out.append(value)
    elif isinstance(value, tuple | list):
        out.append((len(value), getattr(value, "_fields", None)))
        inner = value
    elif isinstance(value, types.CodeType):
        out += value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames
        out += value.co_freevars, value.co_argcount
        inner = [value.co_consts]
    elif isinstance(value, types.FunctionType):
        out += value.__module__, value.__name__, seen.get(value)
        if value in seen or _in_library(value.__module__):
            return
        seen[value], code, scope = len(seen), value.__code__, value.__globals__
        inner = [value.__defaults__, [cell.cell_contents for cell in value.__closure__ or ()]]
        if value.__module__ == simd.__name__:  # its source is hashed once for all kernels
            out.append(code.co_firstlineno)
        else:
            names = tuple(dict.fromkeys(_names(code)))
            inner += [code, *(scope[name] for name in names if name in scope)]
    elif isinstance(value, types.ModuleType | type):
        home, members = value.__module__ if isinstance(value, type) else value.__name__, vars(value)
        out += home, value.__name__, members.get("_fields")
        if (value, names) not in seen and not _in_library(home):
            seen[value, names] = len(seen)
            inner = [members[name] for name in names if name in members]
    elif isinstance(value, dict):
        inner = [sorted(value.items(), key=lambda item: repr(item[0]))]
    elif isinstance(value, set | frozenset):
        out.append(sorted(map(repr, value)))
    elif isinstance(value, np.ndarray):
        out += value.dtype.str, value.shape, value.tobytes()
    elif definition := internals.definition(value):
        inner = definition
    else:
        out.append(repr(value))
        if isinstance(value, numba.types.BaseTuple):  # a named one's name omits its fields
            inner = getattr(value, "fields", None), value.types
    for part in inner:
        _describe(part, names, seen, out)


def _in_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


class CacheFile:
    """One variant's file. A read-only install, a full disk or damage costs only time."""

    def __init__(self, name: str) -> None:
        self._name = f"{name}.kernel"
        used.add(self._name)

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._name.encode() + payload).digest()

    def read(self) -> bytes | None:
        """What was written, or None if it is missing or damaged."""
        if (folder := _folder()) is None:
            return None
        try:
            stored = (folder / self._name).read_bytes()
        except OSError:
            return None
        payload = stored[_CHECKSUM_BYTES:]
        return payload if stored[:_CHECKSUM_BYTES] == self._checksum(payload) else None

    def write(self, payload: bytes) -> None:
        """Replace the file in one step, so that no reader sees half of it."""
        if (folder := _folder()) is None:
            return
        partial = folder / f"{os.urandom(8).hex()}.partial"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                partial.write_bytes(self._checksum(payload) + payload)
                partial.replace(folder / self._name)
            finally:
                partial.unlink(missing_ok=True)
