"""Operators whose rays cross the slices: solved in one piece, or in slabs where that is sound.

A slab of FDK needs only the detector rows that it shades. A slab of `reconstruct` is solved with a
halo, on a grid that reaches as far as those rows' rays, and converges where the whole would.
The other methods stop short of a solution, at a point that depends on the whole volume.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NoReturn, Self

import numpy as np

from fastel import _methods
from fastel._checks import Array
from fastel._projectors import Linear, System, SystemLike, as_projector, data_stack, system_of
from fastel._projectors.protocol import Divisible
from fastel._solvers.driver import Result
from fastel._solvers.fbp import WINDOWS, analytic
from fastel._spelling import option
from fastel._tuning.tuning import sample_indices
from fastel._volume import plan
from fastel._volume.methods import HALO, Keywords, Method, Read, is_per_slice
from fastel._volume.source import Source, Stack

# Thicker slabs of FDK go no faster, as filtering a row twice is then a small part of the work.
_THICKEST = 128


def method_for(name: str, A: SystemLike, shape: tuple[int, ...], options: Keywords) -> Method:
    """Return the method for data of this shape, or refuse what cannot run on them."""
    _methods.named(name)
    if len(shape) != 3 or 0 in shape:
        raise ValueError(f"sinograms must have shape (slices, views, detectors), not {shape}")
    operator = Linear(A) if isinstance(A, System) else as_projector(A, shape)
    system = system_of(operator)
    single = system.whole and len(system.data_shape) == 2 and shape[0] == 1
    data_stack("sinograms", np.broadcast_to(0, shape[single:]), system)
    kind = Slabs if system.whole else Method
    method = kind(name, operator, options, system.stack_shape(shape[0])[0])
    method.check()
    return method


class Slabs(Method):
    """A method on a volume whose slices share their data."""

    def check(self) -> None:
        super().check()
        A = self.system
        if self.name == "fbp" and A.directions is None:  # it says why, before data are read
            analytic(A).fbp(np.broadcast_to(A.dtype.type(0), A.data_shape), np.ones_like)

    @property
    def _obstacle(self) -> str | None:
        """What keeps the volume from being split, if anything does."""
        if not isinstance(self.system, Divisible):
            return "this operator, whose volume is solved in one piece"
        if self.system.directions is None:
            return "this orbit, as only a circular one can be split into slabs"
        if self.name not in ("fbp", "reconstruct"):
            return f"{self.name}, which cannot be split into slabs without changing its result"
        if is_per_slice(self.options.get("mask")):  # a slab's grid reaches beyond its part of that
            return "a mask of slices, with which the volume cannot be split into slabs"
        return None

    @property
    def halo(self) -> int:
        return max(HALO, super().halo) if self.name == "reconstruct" else 0

    @property
    def longest(self) -> int:
        return _THICKEST if self.name == "fbp" and not self._obstacle else self.n_slices

    @property
    def reads_by_views(self) -> bool:
        return self.name == "fbp"

    def chunk_length(self, source: Source, budget: int | None, shared: bool) -> int:
        def cost(n_slices: int) -> int:
            return self.peak_bytes(source, n_slices)

        # Overlapping slabs cost more in all, so by default one piece may take all free memory.
        room = budget or plan.default_budget() * (1 if self.name == "fbp" else 2)
        # Only a budget that was asked for must allow for the widest margin.
        no_margin = not budget and self.settings().get("margin") == "auto"
        planned = self.replace({"margin": 0}) if no_margin else self
        whole = plan.fits(planned.peak_bytes(source, self.n_slices), room)
        if whole and (self.longest >= self.n_slices or not shared):
            return self.n_slices
        # A slab that kept under half of its slices would multiply the time.
        least = self.n_slices if self._obstacle else min(4 * self.halo or 1, self.n_slices)
        lengths = range(least, min(self.longest, self.n_slices - 1) + 1)
        length = plan.longest_fitting(lengths, cost, budget or plan.default_budget())
        return length or self._refuse(min(cost(least), cost(self.n_slices)), budget)

    def _refuse(self, needed: int, budget: int | None) -> NoReturn:
        available = budget or plan.default_budget()
        why = self._obstacle or "the thinnest slab, with all that its rays cross"
        # Binning shrinks the data by its square, and the volume by more.
        remedies = [f"bin the data by {math.ceil(math.sqrt(plan.budget_for(needed) / available))}"]
        if self.name != "fbp" and not Slabs("fbp", self.A, {}, self.n_slices)._obstacle:
            remedies.insert(0, f"use {option('method', 'fbp')}, which goes in thin slabs")
        raise (ValueError if budget else MemoryError)(
            f"the memory budget of {plan.show_bytes(available)} is too small for {why}: "
            f"{', or '.join(remedies)}, or give at least {plan.show_bytes(plan.budget_for(needed))}"
        )

    def peak_bytes(self, source: Source, n_slices: int) -> int:
        def cost(slices: range) -> int:
            A, reading = self._slab(slices), source.read_bytes(len(self.rows(slices)))
            if self.name == "fbp" and isinstance(A, Divisible):
                return plan.SMALL_THINGS + A.fbp_bytes() + reading * (n_slices == self.n_slices)
            return plan.volume_bytes(self.name, A, self.settings()) + reading

        # Rays are steepest, and cross the most slices, at one end or the other.
        ends = {range(n_slices), range(self.n_slices - n_slices, self.n_slices)}
        return max(source.read_bytes(1), *map(cost, ends))

    def rows(self, slices: range) -> range:
        if len(slices) < self.n_slices and isinstance(self.system, Divisible):
            return self.system.rows_of(slices)
        return range(math.prod(self.system.data_shape[:-2]))

    def _slab(self, slices: range) -> System:
        if len(slices) < self.n_slices and isinstance(self.system, Divisible):
            return self.system.slab(slices, self.rows(slices))
        return self.system

    def part(self, slices: range) -> Self:
        A = self.A if len(slices) == self.n_slices else Linear(self._slab(slices))
        return dataclasses.replace(super().part(slices), A=A)

    def calibrate(self, read: Read, length: int) -> Keywords:
        """Return the settings of one slab, from the middle of those that hold an object."""
        if self.name != "reconstruct":
            return {}
        slices = range(self.n_slices)
        if length < self.n_slices:

            def signal(index: int) -> float:
                rows = self.rows(range(index, index + 1))
                row = (rows.start + rows.stop) // 2
                sinogram = np.nan_to_num(read(row, row + 1)[0])
                return float(np.abs(sinogram.mean(axis=-2)).sum())  # in which noise averages out

            indices = sample_indices(self.n_slices)
            middle = int(np.average(indices, weights=np.add([*map(signal, indices)], 1e-30)))
            start = min(max(0, middle - length // 2), self.n_slices - length)
            slices = slices[start : start + length]
        rows = self.rows(slices)
        sinograms, weights = read(rows.start, rows.stop)

        def held(start: int, stop: int) -> tuple[Array, Array | None]:
            return sinograms[start:stop], None if weights is None else weights[start:stop]

        return Method.calibrate(self.part(slices), held, 1)

    def solve(self, sinograms: Stack, weights: Array | None, slices: range) -> Result | Array:
        if not isinstance(sinograms, np.ndarray):  # on disk, and checked on their way there
            window = WINDOWS[str(self.settings()["filter"])]
            return analytic(self._slab(slices)).fbp(sinograms, window)  # type: ignore[arg-type]
        if len(self.system.data_shape) == 2:
            sinograms, weights = sinograms[0], None if weights is None else weights[0]
        return super().solve(sinograms, weights, slices)
