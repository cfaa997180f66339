"""Memory budgets, and the chunks that fit in them."""

from __future__ import annotations

import bisect
import contextlib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastel._checks import Array

# The rest of a budget is for the allocator's slack and the file libraries' buffers.
_USABLE = 0.85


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
