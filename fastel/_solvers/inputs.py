"""A solver's arguments, checked and brought to stacks."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._penalties import Penalty, couples_slices
from fastel._projectors import Setup, System, as_system, data_stack, image_stack

_WORKING_IMAGES = 12  # that even the leanest solver holds
_WORKING_PAIRS = 16  # of an image and its data, for each slice that is being solved
_BATCH_SHARE = 0.25  # of the machine's memory: the most that is spent on speed alone


@dataclass(frozen=True)
class Inputs:
    """A system and its data. Nothing here may be written to, as it can be the caller's own.

    A stack holds one problem in each slice, unless the system is whole. Whatever is given "by
    problem" then has one value.
    """

    A: System
    data: Array
    single: bool

    @classmethod
    def of(cls, name: str, data: ArrayLike, A: Setup, check_values: bool = True) -> Inputs:
        """Check the data, which the caller knows as ``name``, against ``A``."""
        shape = getattr(data, "shape", None)
        if shape is None or len(shape) < 2:  # a lazy array is not read until it is known to fit
            shape = _checks.numeric(name, data).shape
        elif 0 in shape:
            _checks.numeric(name, data)
        system = as_system(A, tuple(shape), name)
        problems = 1 if system.whole else math.prod(shape[:-2])
        _checks.fits_memory(
            f"reconstructing {' x '.join(map(str, system.stack_shape(problems)))} pixels",
            (problems * sum(system.shape) + _WORKING_IMAGES * system.shape[1])
            * system.dtype.itemsize,
        )
        if check_values:
            array = _checks.real_array(name, data, system.dtype)
        else:
            array = _checks.native(_checks.numeric(name, data), system.dtype)
        return cls(system, data_stack(name, array, system), array.shape == system.data_shape)

    @property
    def problems(self) -> int:
        return 1 if self.A.whole else len(self.data)

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The shape of all the images, as a stack."""
        return self.A.stack_shape(len(self.data))

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        return self.A.image_shape if self.single else self.stack_shape

    def coupled(self, penalty: Penalty | None) -> bool:
        """Whether all slices have to be solved together."""
        return self.A.whole or couples_slices(penalty)

    def batch(self, together: bool = False) -> int:
        """How many problems to solve at once: all if they must go ``together``, and if they fit."""
        each = _WORKING_PAIRS * sum(self.A.shape) * self.A.dtype.itemsize
        if not together:
            batch = min(self.problems, self.A.batch)
            room = _BATCH_SHARE * _checks.memory_for(batch * each)
            return int(max(min(batch, room / each), 1))
        _checks.fits_memory(f"solving {self.stack_shape[0]} slices at once", self.problems * each)
        return self.problems

    def parts(self, batch: int) -> list[slice]:
        """Each batch of problems, as an index of data and of images alike."""
        if batch >= self.problems:
            return [slice(None)]
        return [slice(start, start + batch) for start in range(0, self.problems, batch)]

    def like_data(self, name: str, value: ArrayLike | None) -> Array | None:
        """A non-negative value for each ray, as a read-only stack."""
        if value is None:
            return None
        array = _checks.non_negative(name, _checks.real_array(name, value, self.A.dtype))
        shape = self.A.data_shape if self.single else self.data.shape
        return np.broadcast_to(_checks.broadcast(name, array, shape), self.data.shape)

    def like_image(self, name: str, value: ArrayLike | None) -> Array | None:
        """An image, or one for each slice, as a read-only stack."""
        if value is None:
            return None
        array = _checks.real_array(name, value, self.A.dtype)
        if array.shape != self.A.image_shape[-2:]:
            array = image_stack(name, array, self.A)
        return _checks.broadcast(name, array, self.stack_shape)

    def start(self, initial: Array | None, part: slice) -> Array:
        """A copy of the initial images of a batch, or zeros."""
        if initial is not None:
            return initial[part].copy(order="C")
        return np.zeros(self.A.stack_shape(len(self.data[part])), self.A.dtype)
