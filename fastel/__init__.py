"""Fast regularised tomographic reconstruction on multicore CPUs.

``fastel.reconstruct(sinogram, angles).image`` is all that most scans need.
"""

import importlib
from typing import TYPE_CHECKING

from fastel._version import __version__

if TYPE_CHECKING:
    from fastel import preprocess, simulate
    from fastel._geometry.planar import FanBeam, FanVectors, ParallelBeam, ParallelVectors
    from fastel._geometry.spatial import ConeBeam, ConeVectors, ParallelVectors3D
    from fastel._io import Scan
    from fastel._io.read.load import load
    from fastel._io.write.output import open_volume
    from fastel._penalties import Penalty
    from fastel._penalties.patch import Patch
    from fastel._penalties.relative import RDP
    from fastel._penalties.stencils import EL, TV, TVL2, Huber, Tikhonov
    from fastel._pipeline.api import reconstruct_scan
    from fastel._projectors import Projector
    from fastel._projectors.operator import Operator
    from fastel._projectors.spect.projector import SpectProjector
    from fastel._solvers.cgls import cgls
    from fastel._solvers.driver import Result
    from fastel._solvers.fbp import fbp
    from fastel._solvers.lagged import lagged_diffusivity
    from fastel._solvers.mlem import mlem
    from fastel._tuning.api import reconstruct
    from fastel._volume.run import reconstruct_volume
    from fastel.preprocess import find_center

__all__ = [
    "EL",
    "RDP",
    "TV",
    "TVL2",
    "ConeBeam",
    "ConeVectors",
    "FanBeam",
    "FanVectors",
    "Huber",
    "Operator",
    "ParallelBeam",
    "ParallelVectors",
    "ParallelVectors3D",
    "Patch",
    "Penalty",
    "Projector",
    "Result",
    "Scan",
    "SpectProjector",
    "Tikhonov",
    "__version__",
    "cgls",
    "fbp",
    "find_center",
    "lagged_diffusivity",
    "load",
    "mlem",
    "open_volume",
    "preprocess",
    "reconstruct",
    "reconstruct_scan",
    "reconstruct_volume",
    "simulate",
]

# Names load at first use, so that `fastel --help` and `fastel run` do not wait for Numba.
_HOMES = {
    **dict.fromkeys(
        ("FanBeam", "FanVectors", "ParallelBeam", "ParallelVectors"), "_geometry.planar"
    ),
    "Penalty": "_penalties",
    **dict.fromkeys(("Scan", "load"), "_io"),
    "open_volume": "_io.write.output",
    "reconstruct_volume": "_volume.run",
    **dict.fromkeys(("ConeBeam", "ConeVectors", "ParallelVectors3D"), "_geometry.spatial"),
    "Operator": "_projectors.operator",
    "Projector": "_projectors",
    "SpectProjector": "_projectors.spect.projector",
    "reconstruct_scan": "_pipeline.api",
    "Result": "_solvers.driver",
    "find_center": "preprocess",
}


def __getattr__(name: str) -> object:
    if name in ("compat", "preprocess", "simulate"):
        return importlib.import_module(f"fastel.{name}")
    if name in _HOMES:
        value = getattr(importlib.import_module(f"fastel.{_HOMES[name]}"), name)
    elif name not in __all__:
        raise AttributeError(f"module 'fastel' has no attribute {name!r}")
    elif method := importlib.import_module("fastel._methods").BY_NAME.get(name):
        value = importlib.import_module("fastel._volume.lazy").accepts_dask(method.function)
    else:
        value = importlib.import_module("fastel._penalties").BY_CLASS[name].kind
    return globals().setdefault(name, value)


def __dir__() -> list[str]:
    return list(__all__)
