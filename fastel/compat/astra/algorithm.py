"""Algorithms, held by number."""

from collections.abc import Mapping
from typing import Any

from fastel.compat.astra._calls import read_algorithm
from fastel.compat.astra._config import Entries
from fastel.compat.astra._data import OWN
from fastel.compat.astra._method import Algorithm
from fastel.compat.astra._registry import PLUGINS, Registry
from fastel.compat.astra.log import AstraError

_algorithms: Registry[Any] = Registry("algorithm")  # fastel's own, and plugins
delete, clear, info = _algorithms.delete, _algorithms.clear, _algorithms.info


def create(config: Entries) -> int:
    """Make an algorithm from a dictionary that `astra_dict` started."""
    if isinstance(config, Mapping) and (name := str(config.get("type"))) in PLUGINS:
        plugin = PLUGINS[name]()
        plugin.astra_init(config)
        return _algorithms.add(plugin)
    return _algorithms.add(read_algorithm(config, OWN))


def run(i: int, iterations: int = 1) -> None:
    """Run an algorithm on from where it stopped. SART's iteration is a view, ART's a ray."""
    _algorithms[i].run(iterations)


def get_res_norm(i: int) -> float:
    """The 2-norm of the data less the projection of the present image."""
    if not isinstance(algorithm := _algorithms[i], Algorithm):
        raise AstraError("A plugin has no residual")
    return algorithm.residual_norm()


def get_plugin_object(i: int) -> Any:
    """The instance of a plugin's class."""
    if isinstance(algorithm := _algorithms[i], Algorithm):
        raise AstraError(f"{algorithm} is not a plugin")
    return algorithm
