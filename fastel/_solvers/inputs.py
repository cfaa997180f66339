"""A solver's arguments, checked and brought to stacks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._projectors import Projector, Setup, as_projector, as_stack


class Operator(Protocol):
    """All that the iterations know of a projector: a linear map on stacks, and its transpose."""

    def _forward(self, images: Array) -> Array: ...

    def _adjoint(self, sinograms: Array) -> Array: ...


@dataclass(frozen=True)
class Inputs:
    """A projector and its data. Nothing here may be written to, as it can be the caller's own."""

    A: Projector
    data: Array
    single: bool

    @classmethod
    def of(cls, name: str, data: Any, A: Setup, check_values: bool = True) -> Inputs:
        """Check the data, which the caller knows as ``name``, against ``A``."""
        shape = getattr(data, "shape", None)
        if shape is None or len(shape) < 2:  # a lazy array is not read until it is known to fit
            shape = _checks.numeric(name, data).shape
        elif 0 in shape:
            _checks.numeric(name, data)
        projector = as_projector(A, tuple(shape), name)
        slices = int(np.prod(shape[:-2]))
        _checks.fits_memory(
            f"reconstructing {slices} x {' x '.join(map(str, projector.image_shape))} pixels",
            (slices * sum(projector.shape) + 12 * projector.shape[1]) * projector.dtype.itemsize,
        )
        if check_values:
            array = _checks.real_array(name, data, projector.dtype)
        else:
            array = _checks.native(_checks.numeric(name, data), projector.dtype)
        stack = as_stack(name, array, projector.sinogram_shape, "views, detectors")
        return cls(projector, stack, array.ndim == 2)

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        return self.A.image_shape if self.single else (len(self.data), *self.A.image_shape)

    def batch(self, together: bool = False) -> int:
        """How many slices to solve at once: all if they must go ``together``, and if they fit."""
        count = len(self.data)
        if not together:
            return min(count, self.A._batch)
        needed = 16 * count * sum(self.A.shape) * self.A.dtype.itemsize
        _checks.fits_memory(f"solving {count} slices at once", needed)
        return count

    def like_data(self, name: str, value: ArrayLike | None) -> Array | None:
        """A non-negative value for each ray, as a read-only stack."""
        if value is None:
            return None
        array = _checks.non_negative(name, _checks.real_array(name, value, self.A.dtype))
        shape = self.data.shape[1:] if self.single else self.data.shape
        return np.broadcast_to(_checks.broadcast(name, array, shape), self.data.shape)

    def like_image(self, name: str, value: ArrayLike | None) -> Array | None:
        """An image, or one for each slice, as a read-only stack."""
        if value is None:
            return None
        array = _checks.real_array(name, value, self.A.dtype)
        stack = as_stack(name, array, self.A.image_shape, "rows, columns")
        return _checks.broadcast(name, stack, (len(self.data), *self.A.image_shape))

    def start(self, initial: Array | None, part: slice) -> Array:
        """A copy of the initial images of a batch, or zeros."""
        if initial is not None:
            return initial[part].copy(order="C")
        return np.zeros((len(self.data[part]), *self.A.image_shape), self.A.dtype)
