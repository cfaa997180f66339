"""The peak memory of a method, so that chunks can be sized before it runs.

The counts are measured peaks of resident memory, rounded up, in arrays of an image's size and of a
sinogram's. tests/volume/test_volume_engine.py holds them against the solvers.
"""

from __future__ import annotations

import ctypes
from typing import Any

from fastel._volume.libc import linux_function

_TABLES = (10, 36)
_STORED = (1, 2)  # for each slice of the chunk
_SOLVING = {  # for each slice that is being worked on
    "fbp": (2, 6),
    "cgls": (12, 3),
    "lagged_diffusivity": (16, 3),
    "mlem": (26, 4),
    "reconstruct": (24, 8),
}
_FACTORISING, _FACTOR = 280, 110  # images: once, and for each slice
_SMALL_THINGS = 2**21
_SAMPLES = 3


def solving_bytes(name: str, A: Any, options: dict[str, Any], n_slices: int, at_once: int) -> int:
    """Return the memory for a chunk, apart from its input. An "auto" margin counts as none."""
    margin = options.get("margin", 0)
    rows, columns = (side + (0 if margin == "auto" else 2 * margin) for side in A.image_shape)
    images, sinograms = (
        tables + n_slices * stored + at_once * solving
        for tables, stored, solving in zip(_TABLES, _STORED, _SOLVING[name], strict=True)
    )
    if at_once >= A._worth_a_block:
        images, sinograms = images + A._block, sinograms + A._block
    # Each subset has a sensitivity image for each slice, and a projector's scratch.
    images += (options.get("subsets") or 0) * (at_once + 3)
    if options.get("preconditioner") in ("cholmod", "superlu"):
        images += _FACTORISING + at_once * _FACTOR
    return _SMALL_THINGS + (images * rows * columns + sinograms * A.shape[0]) * A.dtype.itemsize


def tuning_bytes(A: Any, options: dict[str, Any], n_slices: int) -> int:
    """Return the memory in which `reconstruct` chooses its settings for a volume."""
    if "auto" not in (options["alpha"], options["margin"]):
        return 0
    samples = min(_SAMPLES, max(1, n_slices // 4))
    return solving_bytes("reconstruct", A, widest_margin(A, options), samples, samples)


def widest_margin(A: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Return the options with an "auto" margin as wide as it usually gets."""
    if options.get("margin") != "auto":
        return options
    field = A.geometry.n_detectors * A.geometry._pixel_size() / A.pixel_size
    return options | {"margin": max(0, round(1.4 * field - min(A.image_shape)) // 2)}


def release_freed() -> None:
    """Give back the holes in glibc's heap, which else add up to a fifth to a long run's peak."""
    if trim := linux_function("malloc_trim"):
        trim(ctypes.c_size_t(0))
