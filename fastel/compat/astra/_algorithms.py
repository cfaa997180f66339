"""The algorithms by name."""

from __future__ import annotations

from fastel.compat.astra import _cuda
from fastel.compat.astra._config import Config, Entries
from fastel.compat.astra._fbp import Fbp
from fastel.compat.astra._method import Method
from fastel.compat.astra._sequential import Art, Sart
from fastel.compat.astra._simultaneous import Backward, Cgls, Em, Forward, Sirt
from fastel.compat.astra._store import Store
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
