"""What ``import astra`` and ``import skimage`` give where those libraries are not installed.

Other libraries take a successful import as a promise of the whole, so a part must not break them.
"""

from __future__ import annotations

import importlib
import importlib.util
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from types import CodeType, FrameType, ModuleType
from typing import NoReturn

from fastel.compat._swaps import Swaps

RADON_FUNCTIONS = ("radon", "iradon", "iradon_sart")

# The rest of ASTRA. Programs import these beside what they use, so only using them is an error.
_COMPILED = (
    "algorithm",
    "astra",
    "data2d",
    "data3d",
    "log",
    "matrix",
    "plugin",
    "projector",
    "projector3d",
)
_ASTRA_MODULES = ["config", "extrautils", "matlab", "utils"]
_ASTRA_MODULES += [f"{name}_c" for name in _COMPILED]
_ASTRA_NAMES = {
    "astra": ("clipCircle", "data_op", "m"),
    "astra.data3d": ("GPULink",),
    "astra.pythonutils": ("GPULink",),
}


def _package(name: str, about: str) -> ModuleType:
    module = ModuleType(name, about)
    module.__path__, module.__spec__ = [], ModuleSpec(name, None, is_package=True)
    return module


def _lacking(name: str, library: str) -> ModuleNotFoundError:
    message = f"{name} is not among what fastel provides, and {library} is not installed"
    return ModuleNotFoundError(message, name=name)


class Astra:
    """ASTRA is all tomography, so whoever asks for it gets it."""

    def wanted(self) -> bool:
        return True

    def module(self, name: str, swaps: Swaps) -> ModuleType:
        if importlib.util.find_spec(f"fastel.compat.{name}") is None:
            raise _lacking(name, "ASTRA")
        module = importlib.import_module(f"fastel.compat.{name}")
        if name == "astra":
            for part in _ASTRA_MODULES:
                swaps.provide(f"astra.{part}", _stub_module(f"astra.{part}"))
                swaps.set(module, part, sys.modules[f"astra.{part}"])
            for home, parts in _ASTRA_NAMES.items():
                holder = importlib.import_module(f"fastel.compat.{home}")
                for part in parts:
                    swaps.set(holder, part, _stub_class(f"{home}.{part}"))
        return module


def _stub_module(name: str) -> ModuleType:
    def attribute(key: str) -> type:
        if key.startswith("_"):
            raise AttributeError(key)
        return _stub_class(f"{name}.{key}")

    module = _package(name, "A part of ASTRA that fastel lacks.")
    vars(module)["__getattr__"] = attribute
    return module


def _stub_class(name: str) -> type:
    """Something that can be imported and subclassed, but not called."""

    def refuse(*_: object, **__: object) -> NoReturn:
        from fastel.compat.astra.log import NotSupported

        raise NotSupported(name)

    return type(name.rpartition(".")[2], (), {"__new__": refuse})


class Skimage:
    """scikit-image is mostly not tomography, so only code that names a Radon function gets it."""

    def wanted(self) -> bool:
        names = {*RADON_FUNCTIONS, "order_angles_golden_ratio", "radon_transform"}
        frame: FrameType | None = sys._getframe()
        while frame is not None:
            if not names.isdisjoint(_names(frame.f_code)):
                return True
            frame = frame.f_back
        return False

    def module(self, name: str, swaps: Swaps) -> ModuleType:
        if name not in ("skimage", "skimage.transform", "skimage.transform.radon_transform"):
            raise _lacking(name, "scikit-image")
        module = _package(name, "fastel's stand-in for scikit-image's Radon transforms.")
        if name == "skimage":
            vars(module)["__getattr__"] = _lazy_transform
        else:
            source = importlib.import_module("fastel.compat.skimage")
            vars(module).update({key: getattr(source, key) for key in source.__all__})
        return module


def _names(code: CodeType) -> Iterator[str]:
    """The globals, attributes and imports that some code and its inner functions name."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _lazy_transform(name: str) -> ModuleType:
    if name == "transform":
        return importlib.import_module("skimage.transform")
    raise AttributeError(f"skimage.{name} needs scikit-image, which is not installed")
