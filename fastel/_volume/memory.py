"""The peak memory of a method, so that chunks can be sized before it runs.

The counts are measured peaks of resident memory, rounded up, in arrays of an image's size and of a
sinogram's. The tests hold them against the solvers.
"""

from __future__ import annotations

import ctypes
import math
from collections.abc import Mapping
from numbers import Integral
from typing import cast

import numpy as np

from fastel._methods import BY_NAME
from fastel._penalties import Penalty
from fastel._penalties.base import traits
from fastel._projectors import System
from fastel._runtime.libc import linux_function
from fastel._solvers.problem import penalties_on
from fastel._tuning.padding import enlarged, margin_for

_TABLES, _FBP_TABLES = (10, 36), (6, 16)  # of a projector of slices, and of its FBP alone
_STORED = (1, 2)  # for each slice of the chunk
_FACTORISING, _FACTOR = 280, 110  # images: once, and for each slice
SMALL_THINGS = 2**21
"""Bytes that any method may need beside its arrays."""
_SAMPLES = 3


def solving_bytes(
    name: str, A: System, options: Mapping[str, object], n_slices: int, at_once: int
) -> int:
    """Return the memory for a chunk, apart from its input. An "auto" margin counts as none."""
    fixed = _FBP_TABLES if name == "fbp" else _TABLES
    images, sinograms = (
        tables + n_slices * stored + at_once * solving + A.batching.scratch_for(at_once)
        for tables, stored, solving in zip(fixed, _STORED, BY_NAME[name].arrays, strict=True)
    )
    pixels = math.prod(side + 2 * _count(options, "margin") for side in A.image_shape)
    return _bytes(
        A, (images + _extra_images(A, options, at_once)) * pixels + sinograms * A.shape[0]
    )


def tuning_bytes(A: System, options: Mapping[str, object], n_slices: int) -> int:
    """Return the memory in which `reconstruct` chooses its settings for a stack."""
    if "auto" not in (options.get("alpha"), options.get("margin")):
        return 0
    samples = min(_SAMPLES, max(1, n_slices // 4))
    return solving_bytes("reconstruct", A, widest_margin(A, options), samples, samples)


def volume_bytes(name: str, A: System, options: Mapping[str, object]) -> int:
    """Return the memory for a volume that is solved in one piece, apart from its input."""
    rays, voxels = A.shape
    if name == "reconstruct":
        voxels = enlarged(A, _count(widest_margin(A, options), "margin")).shape[1]
    images, data = (
        sum(counts) + A.batching.scratch_for(1)
        for counts in zip(_STORED, BY_NAME[name].arrays, strict=True)
    )
    return _bytes(A, (images + _extra_images(A, options, 1)) * voxels + data * rays)


def widest_margin(A: System, options: Mapping[str, object]) -> Mapping[str, object]:
    """Return the options with an "auto" margin as wide as it gets: for a shadow on every bin."""
    if options.get("margin") != "auto":
        return options
    return {**options, "margin": margin_for(A, np.ones((1, *A.data_shape[-2:]), A.dtype))}


def _extra_images(A: System, options: Mapping[str, object], at_once: int) -> int:
    # Each subset has a sensitivity image for each slice, and a projector's scratch.
    images = _count(options, "subsets") * (at_once + 3)
    if options.get("preconditioner") in ("cholmod", "superlu"):
        images += _FACTORISING + at_once * _FACTOR
    if (penalty := options.get("penalty")) is not None:
        held = map(traits, penalties_on(A, cast(str | Penalty, penalty), tuned=True))
        images += at_once * max(one.images[0] + one.couples * one.images[1] for one in held)
    return images


def _count(options: Mapping[str, object], name: str) -> int:
    return int(value) if isinstance(value := options.get(name), Integral) else 0


def _bytes(A: System, values: int) -> int:
    return SMALL_THINGS + values * A.dtype.itemsize


def release_freed() -> None:
    """Give back the holes in glibc's heap, which else add up to a fifth to a long run's peak."""
    if trim := linux_function("malloc_trim"):
        trim(ctypes.c_size_t(0))
