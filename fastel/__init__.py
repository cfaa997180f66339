"""Fast regularised tomographic reconstruction on multicore CPUs."""

from fastel._geometry import FanBeam, FanVectors, ParallelBeam, ParallelVectors
from fastel._io import Scan, load
from fastel._projectors import Projector
from fastel._version import __version__
from fastel.preprocess import find_center

__all__ = [
    "FanBeam",
    "FanVectors",
    "ParallelBeam",
    "ParallelVectors",
    "Projector",
    "Scan",
    "__version__",
    "find_center",
    "load",
]
