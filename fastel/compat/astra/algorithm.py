"""Algorithms, held by number."""

from fastel.compat.astra._calls import read_algorithm
from fastel.compat.astra._config import Entries
from fastel.compat.astra._data import OWN
from fastel.compat.astra._method import Algorithm
from fastel.compat.astra._registry import Registry

_algorithms: Registry[Algorithm] = Registry("algorithm")
delete, clear, info = _algorithms.delete, _algorithms.clear, _algorithms.info


def create(config: Entries) -> int:
    """Make an algorithm from a dictionary that `astra_dict` started."""
    return _algorithms.add(read_algorithm(config, OWN))


def run(i: int, iterations: int = 1) -> None:
    """Run an algorithm on from where it stopped. SART's iteration is a view, ART's a ray."""
    _algorithms[i].run(iterations)


def get_res_norm(i: int) -> float:
    """The 2-norm of the data less the projection of the present image."""
    return _algorithms[i].residual_norm()
