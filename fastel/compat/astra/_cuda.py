"""What goes with running the CUDA names on the CPU."""

from __future__ import annotations

import warnings
from typing import NamedTuple

from fastel.compat.astra._config import Config
from fastel.compat.astra.log import warn

_warned_under: object = None


class Sampling(NamedTuple):
    """The rays along each side of a detector pixel, and the points along each side of a voxel."""

    rays: int = 1
    points: int = 1


SINGLE = Sampling()


def read_sampling(config: Config, default: Sampling = SINGLE) -> Sampling:
    """Read the options that CUDA projectors and algorithms share."""
    for name in ("GPUindex", "GPUIndex"):
        config.options.pop(name, None)  # `warn_once` covers it
    points = config.count("PixelSuperSampling", config.count("VoxelSuperSampling", default.points))
    return Sampling(config.count("DetectorSuperSampling", default.rays), points)


def warn_once() -> None:
    """As with Python's own rule, a ``catch_warnings`` block has its own count."""
    global _warned_under
    if _warned_under is warnings.filters:
        return
    _warned_under = warnings.filters
    warn(
        "ASTRA's CUDA projectors and algorithms run on the CPU in fastel: values differ slightly "
        "from a GPU's, and the choice of GPU has no effect"
    )
