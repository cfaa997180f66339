"""Algorithms that a script writes in Python, and then runs by name like any other."""

from __future__ import annotations

import inspect
import pkgutil
from collections.abc import Callable
from typing import Any

from fastel.compat.astra._config import Config, Entries
from fastel.compat.astra._data import OWN
from fastel.compat.astra._registry import PLUGINS
from fastel.compat.astra.log import AstraError


class base:
    """A plugin has an ``astra_name``, ``initialize(cfg, option=default, ...)`` and ``run(its)``."""

    initialize: Callable[..., object]

    def astra_init(self, cfg: Entries) -> None:
        """Call ``initialize`` with the configuration, and with its options by name."""
        config = Config(str(cfg.get("type")), cfg)
        whole = config.fields | ({"options": dict(config.options)} if config.options else {})
        _, *parameters = inspect.signature(self.initialize).parameters.values()
        given: dict[str, object] = {}
        for parameter in parameters:
            if parameter.kind is parameter.VAR_KEYWORD:
                given |= config.options
                config.options.clear()
            elif parameter.name in config.options:
                given[parameter.name] = config.options.pop(parameter.name)
            elif (
                parameter.default is parameter.empty and parameter.kind != parameter.VAR_POSITIONAL
            ):
                raise config.error(f"the option {parameter.name} is missing")
        config.fields.clear()  # any of them may be the plugin's own
        config.report_unused()
        self.initialize(whole, **given)


class _OnData(base):
    _ndim: int

    def astra_init(self, cfg: Entries) -> None:
        config = Config(str(cfg.get("type")), cfg)
        self.pid = config.id("ProjectorId")
        ids = config.id("ProjectionDataId"), config.id("ReconstructionDataId")
        self.s, self.v = (OWN.array(number, self._ndim) for number in ids)
        self.pg, self.vg = (OWN.geometry(number, self._ndim).as_dict() for number in ids)
        super().astra_init(cfg)


class ReconstructionAlgorithm2D(_OnData):
    """A plugin that gets ``pid``, arrays ``s`` and ``v``, and geometries ``pg`` and ``vg``."""

    _ndim = 2


class ReconstructionAlgorithm3D(_OnData):
    """As `ReconstructionAlgorithm2D`, for 3D data."""

    _ndim = 3


def register(className: str | type[Any]) -> None:
    """Make a plugin known by its ``astra_name``. It is a class, or the dotted name of one."""
    kind = pkgutil.resolve_name(className) if isinstance(className, str) else className
    if not isinstance(name := getattr(kind, "astra_name", None), str):
        raise AstraError(f"The plugin {className!r} has no astra_name")
    PLUGINS[name] = kind


def get_registered() -> dict[str, type[Any]]:
    """The plugins by name."""
    return dict(PLUGINS)


def get_help(name: str) -> str:
    """A plugin's docstring."""
    if name not in PLUGINS:
        raise AstraError(f"No plugin is registered as {name!r}")
    return inspect.getdoc(PLUGINS[name]) or ""
