"""Swapping fastel's functions into scikit-image and ASTRA, and back out."""

from __future__ import annotations

import contextlib
import importlib
import importlib.util
import sys
import types
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec
from typing import Any

from fastel.compat import _usage

_FUNCTIONS = ("radon", "iradon", "iradon_sart")
_LIBRARIES = ("astra", "skimage")
_MISSING = object()


class Swaps:
    """Changes to modules, and an import hook that makes them when a module first loads.

    Nothing is imported ahead of time, so a script only pays for the libraries that it uses.
    """

    def __init__(self) -> None:
        self.undo = contextlib.ExitStack()
        self._searching: set[str] = set()
        self._on_import: dict[str, Callable[[Any], None]] = {
            "skimage.transform": self._swap_skimage,
            "skimage.transform.radon_transform": self._swap_skimage,
            "astra": self._swap_astra,
        }
        self._absent: set[str] = set()

    def start(self) -> None:
        for name, swap in self._on_import.items():
            if sys.modules.get(name) is not None:
                swap(sys.modules[name])
        for name in _LIBRARIES:
            if sys.modules.get(name, _MISSING) is None:  # Python's mark for "cannot be imported"
                self._absent.add(name)
                self.undo.callback(sys.modules.__setitem__, name, sys.modules.pop(name))
        sys.meta_path.insert(0, self)

    def stop(self) -> None:
        if self in sys.meta_path:  # first, since undoing may import
            sys.meta_path.remove(self)
        self.undo.close()

    def set(self, module: Any, name: str, value: Any) -> None:
        """Set a global of a module until the end."""
        namespace = vars(module)
        if (before := namespace.get(name, _MISSING)) is _MISSING:
            self.undo.callback(namespace.pop, name, None)
        else:
            self.undo.callback(namespace.__setitem__, name, before)
        namespace[name] = value

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name.partition(".")[0] in self._absent:
            return ModuleSpec(name, _Alias(self._stand_in(name)))  # type: ignore[arg-type]
        watched = name in self._on_import or name in _LIBRARIES
        if not watched or name in self._searching or name in sys.modules:
            return None
        self._searching.add(name)
        try:
            spec = importlib.util.find_spec(name)
        except ImportError:
            spec = None
        finally:
            self._searching.discard(name)
        if spec is None and name in _LIBRARIES:
            self._absent.add(name)
            return self.find_spec(name)
        if spec is not None and spec.loader is not None:
            spec.loader = _Intercepted(spec.loader, self._load)  # type: ignore[assignment]
        return spec

    def _load(self, loader: Any, module: Any) -> None:
        name = module.__name__
        try:
            loader.exec_module(module)
        except ImportError:  # such as an ASTRA whose CUDA libraries are missing
            if name not in _LIBRARIES:
                raise
            for key in [key for key in sys.modules if key.startswith(f"{name}.")]:
                del sys.modules[key]
            self._absent.add(name)
            sys.modules[name] = self._stand_in(name)
        else:
            if name in self._on_import:
                self._on_import[name](module)

    def _stand_in(self, name: str) -> Any:
        """A module of a library that is not installed."""
        ours = f"fastel.compat.{name}"
        if name in ("skimage", "skimage.transform", "skimage.transform.radon_transform"):
            module = types.ModuleType(
                name, "fastel's stand-in for scikit-image's Radon transforms."
            )
            module.__path__, module.__spec__ = [], ModuleSpec(name, None, is_package=True)
            if name != "skimage":
                source = importlib.import_module("fastel.compat.skimage")
                vars(module).update({key: getattr(source, key) for key in source.__all__})
            else:
                module.__getattr__ = _lazy_transform  # type: ignore[method-assign]
        elif name.startswith("astra") and importlib.util.find_spec(ours):
            module = importlib.import_module(ours)
        else:
            library = "ASTRA" if name.startswith("astra") else "scikit-image"
            raise ModuleNotFoundError(
                f"{name} is not among what fastel provides, and {library} is not installed",
                name=name,
            )
        self.undo.callback(sys.modules.pop, name, None)
        return module

    def _swap_skimage(self, module: Any) -> None:
        ours = importlib.import_module("fastel.compat.skimage")
        holders = dict(_holders())
        if module.__name__ == "skimage.transform":
            # Registered first, so that it runs once the modules have their own functions back.
            chosen = {key for key, value in holders.items() if value is getattr(ours, key[1])}
            self.undo.callback(_hand_back, module, ours, chosen)
        for name in _FUNCTIONS:
            self.set(module, name, getattr(ours, name))
        for (holder, name), value in holders.items():
            if getattr(value, "__module__", None) == module.__name__ and holder is not module:
                self.set(holder, name, getattr(ours, name))

    def _swap_astra(self, module: Any) -> None:
        # Other packages go by this name too, and it may already be ours.
        if module.__name__ == "astra" and hasattr(module, "data2d"):
            from fastel.compat.astra._takeover import Takeover

            Takeover(module, self).start()


def _holders() -> Iterator[tuple[tuple[Any, str], Any]]:
    """Every module global that is named after one of the functions, and its value."""
    for key, module in list(sys.modules.items()):
        if type(module) is types.ModuleType and not key.startswith("fastel."):
            for name in _FUNCTIONS:
                if name in vars(module):
                    yield (module, name), vars(module)[name]


def _hand_back(transform: Any, ours: Any, chosen: set[tuple[Any, str]]) -> None:
    """Give scikit-image's functions to modules that imported them during the swap."""
    for (holder, name), value in _holders():
        if value is getattr(ours, name) and (holder, name) not in chosen:
            setattr(holder, name, getattr(transform, name))


def _lazy_transform(name: str) -> Any:
    if name == "transform":
        return importlib.import_module("skimage.transform")
    raise AttributeError(f"skimage.{name} needs scikit-image, which is not installed")


class _Intercepted:
    """A loader that hands the running of its module to a function."""

    def __init__(self, loader: Any, action: Callable[[Any, Any], None]) -> None:
        self._loader, self._action = loader, action

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._action(self._loader, module)


class _Alias:
    """A loader that gives an existing module another name."""

    def __init__(self, module: Any) -> None:
        self._module = module

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        sys.modules[module.__name__] = self._module


_active: list[Swaps] = []


@contextlib.contextmanager
def accelerate() -> Iterator[dict[str, int]]:
    """Make scikit-image's Radon functions and ASTRA's 2D algorithms run on fastel.

    It covers names imported before the block as well as inside it, and all threads. Everything
    else in those libraries stays their own. At the end of the block, the swap is undone.

    Yields
    ------
    dict
        Empty until the block ends; then the number of calls of each thing that ran on fastel.
    """
    before, report = _usage.calls.copy(), dict[str, int]()
    swaps = Swaps()
    try:
        if not _active:  # an inner block has nothing left to swap
            _active.append(swaps)
            swaps.undo.callback(_active.clear)
            swaps.start()
        yield report
    finally:
        report.update(_usage.calls - before)
        swaps.stop()
