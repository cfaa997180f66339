"""Algorithms, held by number."""

from __future__ import annotations

from typing import Any

from fastel._checks import warn
from fastel.compat import _usage
from fastel.compat.astra import data2d, log, projector
from fastel.compat.astra._config import Config
from fastel.compat.astra._fbp import Fbp
from fastel.compat.astra._method import Method, Store
from fastel.compat.astra._registry import Registry
from fastel.compat.astra._sequential import Art, Sart
from fastel.compat.astra._simultaneous import Backward, Cgls, Em, Forward, Sirt

_BOTH = {"FP": Forward, "BP": Backward, "FBP": Fbp, "SIRT": Sirt, "SART": Sart, "CGLS": Cgls}
_METHODS = {**_BOTH, "ART": Art, **{f"{k}_CUDA": v for k, v in _BOTH.items()}, "EM_CUDA": Em}

_algorithms: Registry[Method] = Registry("algorithm")


def _build(entries: dict[str, Any], store: Store) -> Method:
    config = Config("the algorithm", entries)
    name = config.owner = config.field("type")
    if name not in _METHODS:
        raise log.NotSupported(f"The algorithm {name!r}", f"use one of {', '.join(_METHODS)}")
    method = _METHODS[name](config, store)
    if method.cuda:
        log._warn_about_cuda()
    return method


def _run(method: Method, iterations: Any) -> None:
    if iterations != int(iterations):
        warn(f"iterations is {iterations}, of which only the whole part counts")
    method.run(int(iterations))
    _usage.record(f"astra {method.name}")


def create(config: dict[str, Any]) -> int:
    """Make an algorithm from a dictionary that `astra_dict` started."""
    store = Store(data2d.get_shared, data2d.get_geometry, projector._projectors.__getitem__)
    return _algorithms.add(_build(config, store))


def run(i: int, iterations: int = 1) -> None:
    """Run an algorithm on from where it stopped. SART's iteration is a view, ART's a ray."""
    _run(_algorithms[i], iterations)


def get_res_norm(i: int) -> float:
    """The 2-norm of the data less the projection of the present image."""
    return _algorithms[i].residual_norm()


def delete(ids: Any) -> None:
    """Free one algorithm or several."""
    _algorithms.delete(ids)


def clear() -> None:
    """Free all algorithms."""
    _algorithms.objects.clear()


def info() -> None:
    """Print a table of the algorithms."""
    _algorithms.print_table()
