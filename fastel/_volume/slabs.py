"""Operators whose rays cross the slices: solved in one piece, or in slabs where that is sound.

A slab of FDK needs only the detector rows that it shades. `reconstruct` makes passes over all
slabs. The other methods stop short of a solution, at a point that depends on the whole volume.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NoReturn, Self, cast

import numpy as np

from fastel import _methods
from fastel._checks import Array
from fastel._penalties import Penalty
from fastel._projectors import Linear, System, SystemLike, as_projector, data_stack, system_of
from fastel._projectors.protocol import Divisible
from fastel._solvers.driver import Result
from fastel._solvers.fbp import WINDOWS, analytic
from fastel._solvers.primal_dual import is_large, is_sooner
from fastel._solvers.problem import penalties_on
from fastel._spelling import option
from fastel._volume import plan
from fastel._volume.methods import Keywords, Method
from fastel._volume.source import ArraySource, Source, Stack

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
        if self.name not in ("fbp", "reconstruct"):
            return f"{self.name}, which cannot be split into slabs without changing its result"
        return None

    @property
    def halo(self) -> int:
        return 0

    @property
    def longest(self) -> int:
        return _THICKEST if self.name == "fbp" and not self._obstacle else self.n_slices

    @property
    def reads_by_views(self) -> bool:
        return self.name == "fbp"

    def passes(self, source: Source, budget: int | None, shared: bool) -> plan.SlabRoom | None:
        A, options = self.system, self.settings()
        if self.name != "reconstruct" or not isinstance(A, Divisible):
            return None
        penalties = penalties_on(A, cast(Penalty, options["penalty"]), tuned=True)
        sooner = all(is_sooner(A, penalty) for penalty in penalties)
        sooner &= options["preconditioner"] == "auto" and options["subsets"] is None
        if not (sooner or (shared and is_large(A))) and self._fits_whole(source, budget):
            return None
        room = plan.SlabRoom(A, options, budget)
        # A budget that was asked for is kept or refused. The default one may double.
        if not plan.fits(self._least(source), budget or 2 * plan.default_budget()):
            self._refuse(source, budget)
        return room

    def _fits_whole(self, source: Source, budget: int | None) -> bool:
        # One piece may take all of the free memory, unless slabs cost no more.
        room = budget or plan.default_budget() * (1 if self.name == "fbp" else 2)
        # Only a budget that was asked for must allow for the widest margin.
        no_margin = not budget and self.settings().get("margin") == "auto"
        planned = self.replace({"margin": 0}) if no_margin else self
        return plan.fits(planned.peak_bytes(source, self.n_slices), room)

    def chunk_length(self, source: Source, budget: int | None, shared: bool) -> int:
        def cost(n_slices: int) -> int:
            return self.peak_bytes(source, n_slices)

        if self._fits_whole(source, budget) and (self.longest >= self.n_slices or not shared):
            return self.n_slices
        lengths = range(1, min(self.longest, self.n_slices - 1) + 1 if self.reads_by_views else 1)
        length = plan.longest_fitting(lengths, cost, budget or plan.default_budget())
        return length or self._refuse(source, budget)

    def _least(self, source: Source) -> int:
        """The least memory in which it can run at all."""
        whole, A = self.peak_bytes(source, self.n_slices), self.system
        if self._obstacle or not isinstance(A, Divisible):
            return whole
        if self.name == "fbp":
            return min(whole, self.peak_bytes(source, 1))
        return min(whole, max(plan.SlabRoom(A, self.settings(), 1).least, 2 * source.read_bytes(1)))

    def _refuse(self, source: Source, budget: int | None) -> NoReturn:
        available, A = budget or plan.default_budget(), self.system
        remedies = [f"give at least {plan.show_bytes(plan.budget_for(self._least(source)))}"]
        if isinstance(A, Divisible):
            for factor in range(2, min(A.data_shape[0], A.data_shape[2]) + 1):
                binned = A.coarser(factor)
                method = dataclasses.replace(self, A=Linear(binned), n_slices=binned.image_shape[0])
                data = ArraySource(np.broadcast_to(A.dtype.type(0), binned.data_shape))
                if plan.fits(method._least(data), available):
                    remedies.insert(0, f"bin the data by {factor}")
                    break
            if self.name != "fbp" and A.directions is not None:
                fbp = Slabs("fbp", self.A, {}, self.n_slices)
                if plan.fits(fbp._least(source), available):
                    remedies.insert(0, f"use {option('method', 'fbp')}, which goes in thin slabs")
        raise (ValueError if budget else MemoryError)(
            f"the memory budget of {plan.show_bytes(available)} is too small for "
            f"{self._obstacle or 'the thinnest slab and a few views'}: {', or '.join(remedies)}"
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

    def solve(self, sinograms: Stack, weights: Array | None, slices: range) -> Result | Array:
        if not isinstance(sinograms, np.ndarray):  # on disk, and checked on their way there
            window = WINDOWS[str(self.settings()["filter"])]
            return analytic(self._slab(slices)).fbp(sinograms, window)  # type: ignore[arg-type]
        if len(self.system.data_shape) == 2:
            sinograms, weights = sinograms[0], None if weights is None else weights[0]
        return super().solve(sinograms, weights, slices)
