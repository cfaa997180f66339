"""The kinds of scan. Each is a function that prepares a request, or gives None for another kind."""

from __future__ import annotations

from collections.abc import Callable

from fastel._pipeline.cone.scan import prepare_cone
from fastel._pipeline.emission.pet import prepare_pet
from fastel._pipeline.emission.spect import prepare_spect
from fastel._pipeline.request import Prepared, Request
from fastel._pipeline.transmission.slices import prepare_slices

KINDS: tuple[Callable[[Request], Prepared | None], ...] = (
    prepare_spect,
    prepare_cone,
    prepare_pet,
    prepare_slices,  # takes whatever is left
)


def prepare(request: Request) -> Prepared:
    """Decide how to correct a scan, and what its geometry is."""
    return next(filter(None, (kind(request) for kind in KINDS)))
