"""Memory budgets, the peak memory of a method, and the chunks that fit.

Peaks are counted in arrays of an image's size and of a sinogram's. The counts are measured peaks of
resident memory, rounded up, and the tests hold them against the solvers.
"""

from __future__ import annotations

import bisect
import contextlib
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import cast

import numpy as np

from fastel._checks import Array
from fastel._methods import BY_NAME
from fastel._penalties import Penalty
from fastel._penalties.base import traits
from fastel._penalties.fused import halo_of, is_fused
from fastel._projectors import System
from fastel._projectors.protocol import Analytic, Divisible, Reducible
from fastel._solvers.preconditioners import may_factorise
from fastel._solvers.primal_dual import TYPICAL_PASSES, subsets_of
from fastel._solvers.problem import penalties_on
from fastel._solvers.slabs import Place
from fastel._tuning.padding import enlarged, margin_for
from fastel._tuning.volume import reduction

# The rest of a budget is for the allocator's slack and the file libraries' buffers.
_USABLE = 0.85
_TABLES, _FBP_TABLES = (10, 36), (6, 16)  # of a projector of slices, and of its FBP alone
_STORED = (1, 2)  # for each slice of the chunk
_FACTORISING, _FACTOR = 280, 110  # images: once, and for each slice
SMALL_THINGS = 2**21
"""Bytes that any method may need beside its arrays."""
_SAMPLES = 3

_SUBSET_ARRAYS, _SLAB_ARRAYS, _FROZEN = 8, 4.3, 14  # the last for a penalty that is not fused
_SLAB_PLANES = 80  # slices: the halos, and the padding of a slab that stands on end
_THINNEST = 8  # slices: a thinner slab would leave a projector's vectors half empty
_TUNED_PLANES, _TUNED_VOLUMES = 100, 40

# Nanoseconds of one AVX2 core for a voxel: in a view's forward plus back-projection, in the rest of
# a subset's step, and in the rest of one of the typical iterations of conjugate gradients.
_UPDATE, _SWEEP, _ITERATION, _ITERATIONS = 0.6, 6.0, 80.0, 25


@dataclass(frozen=True)
class Chunk:
    """The slices that one task solves, and those among them that it stores."""

    solved: range
    kept: range

    def __len__(self) -> int:
        return len(self.kept)

    @property
    def inner(self) -> slice:
        """Where the kept slices are among the solved ones."""
        return slice(self.kept.start - self.solved.start, self.kept.stop - self.solved.start)


def parse_memory(text: str | float) -> int:
    """Return the bytes in "4GB", "512MiB", "1.5G" or a number. A bare G or M is binary."""
    match = re.fullmatch(r"\s*([\d.]+(?:e\+?\d+)?)\s*(?:([kmgt])(i?b)?|b)?\s*", str(text).lower())
    with contextlib.suppress(ValueError, OverflowError):
        if match:
            power = " kmgt".index(match[2] or " ")
            size = int(float(match[1]) * (1000 if match[3] == "b" else 1024) ** power)
            if size > 0:
                return size
    raise ValueError(f"memory must be a positive size such as 4GB or 512MiB, not {text!r}")


def show_bytes(size: float) -> str:
    """Return a size as `parse_memory` reads it, rounded up."""
    return f"{math.ceil(size / 1e8) / 10}GB" if size > 1e10 else f"{math.ceil(size / 1e6)}MB"


def default_budget() -> int:
    """Return half of the free memory, or of a container's or batch job's limit."""
    import psutil

    limit = psutil.virtual_memory().available
    groups = [Path("/")]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[-1])
            groups += [own, *own.parents]
    for group in groups:
        for name in (f"{group}/memory.max", f"/memory{group}/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limit = min(limit, int(Path(f"/sys/fs/cgroup{name}").read_text()))
    return limit // 2


def fits(cost: int, budget: int | None) -> bool:
    """Tell whether an estimated peak leaves enough of a budget to spare."""
    return cost <= _USABLE * (budget or default_budget())


def budget_for(cost: int) -> float:
    """Return the least budget that an estimated peak `fits`."""
    return cost / _USABLE


def longest_fitting(lengths: range, cost: Callable[[int], int], budget: int) -> int | None:
    """Return the last of the lengths whose cost, which grows with them, fits the budget."""
    count = bisect.bisect(lengths, False, key=lambda length: not fits(cost(length), budget))
    return lengths[count - 1] if count else None


def chunk_length(
    n_slices: int, halo: int, longest: int, cost: Callable[[int], int], budget: int | None
) -> int:
    """Return how many slices to solve at once, halos included, given the bytes they `cost`.

    A budget that was asked for is kept or refused. The default one gives way to the least chunk.
    """
    least = min(n_slices, 1 + 2 * halo)
    lengths = range(least, min(n_slices, longest) + 1)
    length = longest_fitting(lengths, cost, budget or default_budget())
    if length or budget is None:
        return length or least
    what = (
        "slices of this size" if least == 1 else f"the {least} coupled slices of the smallest chunk"
    )
    raise ValueError(
        f"the memory budget of {budget / 1e6:.3g}MB is too small for {what}: "
        f"give at least {show_bytes(budget_for(cost(least)))}"
    )


def runs(missing: Array, length: int) -> list[range]:
    """Cover the true entries with ranges of at most `length`."""
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)).tolist()
    return [
        range(start, min(start + length, stop))
        for first, stop in zip(edges[::2], edges[1::2], strict=True)
        for start in range(first, stop, length)
    ]


def chunks(missing: Array, length: int, halo: int) -> list[Chunk]:
    """Cover the missing slices with the chunks of an unbroken run, so as to get its result."""
    n_slices = len(missing)
    step = n_slices if length >= n_slices else length - 2 * halo
    found = []
    for start in range(0, n_slices, step):
        solved = range(max(0, start - halo), min(n_slices, start + step + halo))
        wanted = start + np.flatnonzero(missing[start : start + step])
        if wanted.size:
            found.append(Chunk(solved, range(wanted[0], wanted[-1] + 1)))
    return found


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
    values = (images + _extra_images(A, options, at_once)) * pixels + sinograms * A.shape[0]
    blocks = A.block_bytes(n_slices) if name == "fbp" and isinstance(A, Analytic) else 0
    return _bytes(A, values) + blocks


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


class SlabRoom:
    """The memory of `reconstruct` where it goes through a volume in passes over slabs."""

    def __init__(self, A: Divisible, options: Mapping[str, object], budget: int | None) -> None:
        self._A, self._budget = A, budget or default_budget()
        # By default it may take all of the free memory, if that spares it the disk.
        self._most = budget or 2 * self._budget
        self.shape = enlarged(A, _count(widest_margin(A, options), "margin")).image_shape
        """Of the largest grid that it may solve on."""
        self.channels = 2 + sum(options.get(name) is not None for name in ("factors", "background"))
        """The most values that it stores for each ray."""
        views = max(map(len, subsets_of(A)))
        self._rays = (self.channels + _SUBSET_ARRAYS) * views * A.shape[0] // A.n_views
        penalties = penalties_on(A, cast(str | Penalty, options["penalty"]), tuned=True)
        fused, self._halo = all(map(is_fused, penalties)), max(map(halo_of, penalties))
        self._frozen = 0 if fused else _FROZEN + max(sum(traits(p).images) for p in penalties)
        # A slice's own tuning, and a small volume's with its margin.
        plane = _TUNED_PLANES * (math.prod(self.shape[1:]) + A.shape[0] // A.data_shape[0])
        small = _TUNED_VOLUMES * math.prod(self.shape) // reduction(A) ** 3
        self._tuning = (
            0 if "auto" not in (options["alpha"], options["margin"]) else max(plane, small)
        )

    def _slab(self, shape: tuple[int, ...], slices: int, arrays: float) -> int:
        planes = arrays * slices + _SLAB_PLANES + self._frozen * (slices + 2 * self._halo)
        return math.ceil(planes * math.prod(shape[1:]))

    @property
    def least(self) -> int:
        """With its arrays on disk, and the thinnest slabs that are worth the work."""
        slab = self._slab(self.shape, min(_THINNEST, self.shape[0]), _SLAB_ARRAYS)
        return _bytes(self._A, self._rays + max(slab, self._tuning))

    @property
    def whole(self) -> int:
        """With its arrays in memory."""
        slab = self._slab(self.shape, Place().thickest(self.shape), _SLAB_ARRAYS - 2)
        held = 2 * math.prod(self.shape) + self._A.shape[0] + slab
        return _bytes(self._A, self._rays + max(held, self._tuning))

    @property
    def holds_all(self) -> bool:
        return fits(self.whole, self._most)

    @property
    def disk(self) -> int:
        """The bytes of its copy of the data, and of its arrays: also on half the grid, at first."""
        values = 2.2 * math.prod(self.shape) + (1 + self.channels) * self._A.shape[0]
        return _bytes(self._A, math.ceil(values))

    def thickest(self, shape: tuple[int, ...]) -> int:
        """The most slices in a slab of a grid that lies on disk."""

        def cost(slices: int) -> int:
            return _bytes(self._A, self._rays + self._slab(shape, slices, _SLAB_ARRAYS))

        return longest_fitting(range(_THINNEST, shape[0] + 1), cost, self._budget) or _THINNEST


def seconds(A: System, n_slices: int, threads: int) -> float:
    """Return a rough time for `reconstruct` with its defaults."""
    pixels, views = n_slices * math.prod(A.image_shape[-2:]), A.n_views
    if isinstance(A, Divisible):
        pixels, steps = enlarged(A, 0).shape[1], len(subsets_of(A))
        each = (TYPICAL_PASSES + 2) * (steps * _SWEEP + views * _UPDATE)
    else:
        gridded = isinstance(A, Reducible) and A.gridded is not None
        each = _ITERATIONS * (_ITERATION + views * _UPDATE * (not gridded))
    return 1 + 1e-9 * pixels * each / threads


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
        penalties = penalties_on(A, cast(str | Penalty, penalty), tuned=True)
        if options.get("preconditioner") == "auto" and any(may_factorise(A, p) for p in penalties):
            images += at_once * _FACTOR
        held = map(traits, penalties)
        images += at_once * max(one.images[0] + one.couples * one.images[1] for one in held)
    return images


def _count(options: Mapping[str, object], name: str) -> int:
    return int(value) if isinstance(value := options.get(name), Integral) else 0


def _bytes(A: System, values: int) -> int:
    return SMALL_THINGS + values * A.dtype.itemsize
