"""The kinds of scan, and the options that each takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import NamedTuple

from fastel._pipeline import flags
from fastel._pipeline.emission import pet, spect
from fastel._pipeline.request import Prepared, Request
from fastel._pipeline.transmission.prepare import prepare_cone, prepare_slices
from fastel._spelling import option


class Kind(NamedTuple):
    """A kind of scan. It takes `flags.GENERAL` and its own options, and no others."""

    name: str
    matches: Callable[[Request], bool]
    prepare: Callable[[Request], Prepared]
    options: tuple[str, ...]


def _is_cone(request: Request) -> bool:
    return request.scan.setup.cone if request.options.cone is None else request.options.cone


KINDS = (  # the first that matches counts
    Kind("SPECT", spect.matches, spect.prepare, spect.OPTIONS),
    Kind(
        "transmission in a cone beam",
        _is_cone,
        prepare_cone,
        (*flags.TRANSMISSION, "cone", "center_row"),
    ),
    Kind("PET", pet.matches, pet.prepare, pet.OPTIONS),
    Kind(
        "transmission in a parallel or fan beam",
        lambda request: True,
        prepare_slices,
        flags.TRANSMISSION,
    ),
)


def prepare(request: Request) -> Prepared:
    """Refuse any option that the scan's kind would ignore, and then let the kind decide."""
    kind = next(kind for kind in KINDS if kind.matches(request))
    for field in fields(request.options):
        name = field.name
        if name not in (*flags.GENERAL, *kind.options) and request.options.asks(name):
            users = " or ".join(other.name for other in KINDS if name in other.options)
            raise ValueError(f"{option(name)} applies only to {users}, but the scan is {kind.name}")
    return kind.prepare(request)
