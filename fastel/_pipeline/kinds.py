"""The kinds of scan. A new one is a `Kind` in a module of this package, and its line in `KINDS`."""

from __future__ import annotations

from pkgutil import resolve_name

from fastel._pipeline import flags
from fastel._pipeline.request import Kind, Prepared, Request
from fastel._spelling import option

KINDS: list[Kind] = [
    resolve_name(f"fastel._pipeline.{name}")
    for name in (  # the first that matches counts
        "transmission.prepare:VECTORS",
        "emission.spect:SPECT",
        "transmission.prepare:CONE",
        "emission.pet:PET",
        "transmission.prepare:SLICES",
    )
]


def prepare(request: Request) -> Prepared:
    """Refuse any option that the scan's kind would ignore, and then let the kind decide."""
    kind = next(kind for kind in KINDS if kind.matches(request))
    for name in flags.names(*flags.GROUPS):
        if name not in (*flags.GENERAL, *kind.options) and request.options.asks(name):
            users = " or ".join(other.name for other in KINDS if name in other.options)
            raise ValueError(f"{option(name)} applies only to {users}, but the scan is {kind.name}")
    return kind.prepare(request)
