"""The one table of methods. It loads no kernel, so that the command's help comes at once."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

from fastel import _checks


class MethodEntry(NamedTuple):
    """What the rest of the package needs to know of a method."""

    name: str
    """Of its function."""
    word: str
    """Its name as the ``method`` of a scan."""
    home: str
    """The module that holds the function, and the ``check`` of its keywords."""
    options: tuple[str, ...]
    """The options of a scan that only some methods take."""
    noise: str | None
    """The noise that it assumes, or None if it takes either."""
    steps: str | None
    """Its keyword for a fixed number of iterations."""
    arrays: tuple[int, int]
    """Its measured peak memory for each slice, in images and in sinograms."""

    @property
    def function(self) -> Callable[..., object]:
        return getattr(importlib.import_module(f"fastel.{self.home}"), self.name)

    @property
    def defaults(self) -> Mapping[str, object]:
        """Every keyword, with its default."""
        return self.function.__kwdefaults__ or {}

    def check(self, keywords: Mapping[str, object]) -> None:
        """Refuse keywords that are wrong whatever the data."""
        for key in keywords.keys() - self.defaults.keys():
            raise TypeError(f"{self.name} has no option {key!r}")
        importlib.import_module(f"fastel.{self.home}").check(**{**self.defaults, **keywords})


_PENALISED = ("penalty", "alpha", "axial")
METHODS = (
    MethodEntry(
        "reconstruct", "auto", "_tuning.api",
        (*_PENALISED, "sharpness", "psf", "allow_negative"), None, None, (24, 8),
    ),
    MethodEntry("fbp", "fbp", "_solvers.fbp", ("filter",), "gaussian", None, (2, 6)),
    MethodEntry(
        "cgls", "cgls", "_solvers.cgls", ("iterations",), "gaussian", "iterations", (12, 3)
    ),
    MethodEntry(
        "lagged_diffusivity", "lagged-diffusivity", "_solvers.lagged",
        (*_PENALISED, "iterations"), "gaussian", "outer", (16, 3),
    ),
    MethodEntry(
        "mlem", "mlem", "_solvers.mlem",
        (*_PENALISED, "psf", "iterations", "subsets", "post_filter"),
        "poisson", "iterations", (26, 4),
    ),
)  # fmt: skip
BY_NAME = {method.name: method for method in METHODS}
BY_WORD = {method.word: method for method in METHODS}


def named(name: object) -> MethodEntry:
    """The method whose function has this name."""
    return BY_NAME[_checks.choice("method", name, BY_NAME)]
