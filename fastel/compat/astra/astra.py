"""Questions about the library, and objects of any kind."""

from __future__ import annotations

from collections.abc import Sequence

from fastel.compat import _usage
from fastel.compat.astra._config import warn_once
from fastel.compat.astra._registry import REGISTRIES, Ids, listed


def credits() -> None:
    """Say what this is."""
    print("fastel's own implementation of the API of the ASTRA Toolbox (astra-toolbox.com).")


def use_cuda() -> bool:
    """False, unless ``accelerate`` or ``fastel run`` was told otherwise. No GPU is used.

    See ASTRA's documentation of ``astra.use_cuda``.
    """
    return _usage.use_cuda


def set_gpu_index(idx: int | Sequence[int], memory: int = 0) -> None:
    """Warn that there is no GPU to choose.

    See ASTRA's documentation of ``astra.set_gpu_index``.
    """
    warn_once()


def get_gpu_info(idx: int = -1) -> str:
    """Say that no GPU is used.

    See ASTRA's documentation of ``astra.get_gpu_info``.
    """
    return "No GPU: fastel runs on the CPU"


def has_feature(feature: str) -> bool:
    """Whether one of ASTRA's feature flags holds here.

    See ASTRA's documentation of ``astra.has_feature``.
    """
    return feature in (
        "projectors_scaled_as_line_integrals",
        "fan_cone_BP_density_weighting_by_default",
    )


def delete(ids: Ids) -> None:
    """Free objects of any kind."""
    numbers = listed(ids)
    for registry in REGISTRIES:
        registry.delete(numbers)


def info(ids: Ids) -> None:
    """Print a line about each object."""
    for number in listed(ids):
        for registry in REGISTRIES:
            if number in registry.objects:
                print(f"{registry.kind}\t{number} \tv     {registry[number]}")
