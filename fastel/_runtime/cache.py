"""The cache of compiled kernels on disk: one file for each variant, named by its content.

Numba's own cache watches only the file that defines a kernel, so it misses an edit of a helper or
a constant elsewhere, and it runs whatever bytes it finds. Here the name is a hash of all that the
kernel can reach, and a checksum guards the bytes. No index is kept, so processes cannot clash.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import sys
import tempfile
import types
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

from fastel._runtime import internals, simd

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_LIBRARIES = {"numba", "numpy", "llvmlite", *sys.stdlib_module_names}  # known by their versions


def fingerprint(function: Any, signature: tuple[Any, ...], options: dict[str, Any]) -> str:
    """A hash of all that decides a kernel's machine code. Paths, times and comments do not."""
    parts = _describe((function, signature, options), (), {})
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


def _describe(value: Any, names: tuple[str, ...], seen: dict[object, int]) -> Iterator[object]:
    """Plain values that stand for ``value``, as it is used by code that mentions ``names``."""
    inner: Any = ()
    if isinstance(value, tuple | list):
        yield len(value), getattr(value, "_fields", None)
        inner = value
    elif isinstance(value, types.CodeType):
        yield value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames
        yield value.co_freevars, value.co_argcount
        inner = [value.co_consts]
    elif isinstance(value, types.FunctionType | types.ModuleType | type):
        home = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
        key = value if isinstance(value, types.FunctionType) else (value, names)
        yield home, value.__name__, seen.get(key)
        if key in seen or str(home).partition(".")[0] in _LIBRARIES:
            return
        seen[key] = len(seen)
        if isinstance(value, types.FunctionType):
            names, scope = tuple(dict.fromkeys(_names(value.__code__))), value.__globals__
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            inner = [value.__code__, value.__defaults__, cells]
        else:
            scope, inner = dict(vars(value)), [getattr(value, "_fields", None)]
        inner += [scope[name] for name in names if name in scope]
    elif isinstance(value, dict):
        inner = [sorted(value.items(), key=lambda item: repr(item[0]))]
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, numba.types.Type):
        yield str(value), getattr(value, "fields", None)
        inner = getattr(value, "types", ())
    elif definition := internals.definition(value):
        inner = definition
    else:
        yield repr(value)
    for part in inner:
        yield from _describe(part, names, seen)


@functools.cache
def _folder() -> Path | None:
    """The first that can be written: the user's choice, the package's own, the user's cache."""
    chosen = [Path(numba.config.CACHE_DIR, "fastel")] if numba.config.CACHE_DIR else []
    own = Path(__file__).parents[1] / "__pycache__"
    for folder in (*chosen, own, Path(internals.user_cache_folder(), "fastel")):
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder.absolute()
    return None


class CacheFile:
    """One variant's file. A read-only install, a full disk or damage costs only time."""

    def __init__(self, name: str) -> None:
        self._name = f"{name}.kernel"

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
        partial = folder / f"{uuid.uuid4().hex}.partial"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                partial.write_bytes(self._checksum(payload) + payload)
                partial.replace(folder / self._name)
            finally:
                partial.unlink(missing_ok=True)
