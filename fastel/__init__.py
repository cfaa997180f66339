"""Fast regularised tomographic reconstruction on multicore CPUs."""

from fastel._geometry import FanBeam, FanVectors, ParallelBeam, ParallelVectors
from fastel._projectors import Projector
from fastel._version import __version__

__all__ = [
    "FanBeam",
    "FanVectors",
    "ParallelBeam",
    "ParallelVectors",
    "Projector",
    "__version__",
]
