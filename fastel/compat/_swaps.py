"""Changes to other libraries that are made as they are imported, and can be undone."""

from __future__ import annotations

import contextlib
import importlib.util
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Protocol, cast

from fastel.compat import _usage

_MISSING = object()


class StandIn(Protocol):
    """The modules that take the place of a library which is not installed."""

    def wanted(self) -> bool:
        """Whether to offer them to the code that is now importing the library."""

    def module(self, name: str, swaps: Swaps) -> ModuleType:
        """The module of this name, or `ModuleNotFoundError`."""


class Swaps:
    """An import hook. It imports nothing ahead of time, so a script only pays for what it uses."""

    def __init__(
        self,
        changes: Mapping[str, Callable[[ModuleType, Swaps], None]],
        stand_ins: Mapping[str, StandIn],
    ) -> None:
        self.undo = contextlib.ExitStack()
        self._changes, self._stand_ins = changes, stand_ins
        self._searching: set[str] = set()
        self._absent: set[str] = set()

    def start(self) -> None:
        for name in self._changes:
            if sys.modules.get(name) is not None:
                self._change(name, sys.modules[name])
        for name in self._stand_ins:
            if sys.modules.get(name, _MISSING) is None:  # Python's mark for "cannot be imported"
                self._absent.add(name)
                self.undo.callback(sys.modules.__setitem__, name, sys.modules.pop(name))
        sys.meta_path.insert(0, self)

    def stop(self) -> None:
        if self in sys.meta_path:  # first, since undoing may import
            sys.meta_path.remove(self)
        self.undo.close()

    def set(self, module: ModuleType, name: str, value: object) -> None:
        """Set a global of a module until the end."""
        namespace = vars(module)
        if (before := namespace.get(name, _MISSING)) is _MISSING:
            self.undo.callback(namespace.pop, name, None)
        else:
            self.undo.callback(namespace.__setitem__, name, before)
        namespace[name] = value

    def provide(self, name: str, module: ModuleType) -> None:
        """Let a module be imported by this name until the end."""
        sys.modules[name] = module
        self.undo.callback(sys.modules.pop, name, None)

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name.partition(".")[0] in self._absent:
            return ModuleSpec(name, _Replaced(self._stand_in))
        watched = name in self._changes or name in self._stand_ins
        if not watched or name in self._searching or name in sys.modules:
            return None
        self._searching.add(name)
        try:
            spec = importlib.util.find_spec(name)
        except ImportError:
            spec = None
        finally:
            self._searching.discard(name)
        if spec is None and name in self._stand_ins and self._stand_ins[name].wanted():
            return ModuleSpec(name, _Replaced(self._stand_in))
        if spec is not None and spec.loader is not None:
            spec.loader = cast(Loader, _Intercepted(spec.loader, self._load))
        return spec

    def _load(self, loader: Loader, module: ModuleType) -> None:
        name = module.__name__
        try:
            loader.exec_module(module)
        except ImportError:  # such as an ASTRA whose CUDA libraries are missing
            if name not in self._stand_ins or not self._stand_ins[name].wanted():
                raise
            for key in [key for key in sys.modules if key.startswith(f"{name}.")]:
                del sys.modules[key]
            self._stand_in(name)
        else:
            if name in self._changes:
                self._change(name, module)

    def _change(self, name: str, module: ModuleType) -> None:
        try:
            self._changes[name](module, self)
        except Exception as error:  # the script can do without fastel, so it goes on
            _usage.note(f"left {name} alone: {type(error).__name__}: {error}")

    def _stand_in(self, name: str) -> None:
        library = name.partition(".")[0]
        if name == library and not self._stand_ins[name].wanted():
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        self._absent.add(library)
        self.provide(name, self._stand_ins[library].module(name, self))


class _Intercepted:
    """A loader that hands the running of its module to a function."""

    def __init__(self, loader: Loader, action: Callable[[Loader, ModuleType], None]) -> None:
        self._loader, self._action = loader, action

    def __getattr__(self, name: str) -> object:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = cast(ModuleSpec, module.__spec__).loader = self._loader
        self._action(self._loader, module)


class _Replaced(Loader):
    """A loader whose function puts another module in ``sys.modules``."""

    def __init__(self, action: Callable[[str], None]) -> None:
        self._action = action

    def exec_module(self, module: ModuleType) -> None:
        self._action(module.__name__)
