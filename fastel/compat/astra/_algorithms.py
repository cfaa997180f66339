"""The algorithms by name."""

from __future__ import annotations

from fastel.compat.astra import _cuda
from fastel.compat.astra._config import Config, Entries
from fastel.compat.astra._fbp import Fbp
from fastel.compat.astra._method import Method
from fastel.compat.astra._registry import Registry
from fastel.compat.astra._sequential import Art, Sart
from fastel.compat.astra._simultaneous import Backward, Cgls, Em, Forward, Sirt
from fastel.compat.astra._store import OWN, Store
from fastel.compat.astra.log import NotSupported

_EVERYWHERE = {"FP": Forward, "BP": Backward, "SIRT": Sirt, "CGLS": Cgls}
_IN_2D = {**_EVERYWHERE, "FBP": Fbp, "SART": Sart}
METHODS: dict[str, type[Method]] = {
    **_IN_2D,
    "ART": Art,
    **{f"{name}_CUDA": method for name, method in _IN_2D.items()},
    "EM_CUDA": Em,
    **{f"{name}3D_CUDA": method for name, method in _EVERYWHERE.items()},
    "FDK_CUDA": Fbp,
}


def read_method(entries: Entries, store: Store) -> Method:
    """The algorithm that a configuration describes."""
    config = Config("the algorithm", entries)
    name = config.owner = str(config.field("type"))
    if name not in METHODS:
        raise NotSupported(f"The algorithm {name!r}", f"use one of {', '.join(METHODS)}")
    method = METHODS[name](config, store)
    if method.cuda:
        _cuda.warn_once()
    return method


class Algorithms(Registry[Method]):
    """The functions of ``algorithm``."""

    def __init__(self, store: Store) -> None:
        super().__init__("algorithm", public=store is OWN)
        self._store = store

    def create(self, config: Entries) -> int:
        """Make an algorithm from a dictionary that `astra_dict` started."""
        return self.add(read_method(config, self._store))

    def run(self, i: int, iterations: int = 1) -> None:
        """Run an algorithm on from where it stopped. SART's iteration is a view, ART's a ray."""
        self[i].run(iterations)

    def get_res_norm(self, i: int) -> float:
        """The 2-norm of the data less the projection of the present image."""
        return self[i].residual_norm()
