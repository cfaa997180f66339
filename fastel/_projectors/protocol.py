"""The protocol between operators and everything above them."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from fastel._checks import Array
from fastel._projectors.response import Probed

Window = Callable[[Array], Array]
"""A filter's gain at frequencies in cycles per detector bin."""


class System(ABC):
    """A linear map from images to data, as solvers know it: on stacks that need no checks.

    If both shapes have two axes, a stack holds any number of independent slices. If either has
    three, the system is `whole`, and a stack is one problem. Only `forward` and `adjoint` must be
    given. The rest depends on the geometry, and falls back on what those two show.
    """

    image_shape: tuple[int, ...]
    """(rows, columns) or (slices, rows, columns)."""
    data_shape: tuple[int, ...]
    """(views, bins) or (detector rows, views, bins)."""
    dtype: np.dtype[np.floating]
    slice_spacing: float = 1.0
    """The distance between a volume's slices, in pixels."""

    @abstractmethod
    def forward(self, images: Array) -> Array:
        """The data of a stack, as a new C-ordered stack."""

    @abstractmethod
    def adjoint(self, data: Array) -> Array:
        """The exact transpose of `forward`, as a new C-ordered stack."""

    @property
    def whole(self) -> bool:
        """Whether a stack is one problem, whose images and data may differ in depth."""
        return len(self.image_shape) == 3 or len(self.data_shape) == 3

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one problem's matrix."""
        return math.prod(self.data_shape), math.prod(self.image_shape)

    @property
    def n_views(self) -> int:
        return self.data_shape[-2]

    @property
    def problem_axes(self) -> tuple[int, ...]:
        """The axes of a stack that one problem spans."""
        return (0, 1, 2) if self.whole else (1, 2)

    def stack_shape(self, data_depth: int = 1) -> tuple[int, ...]:
        """The shape of the images that belong to a stack of data."""
        return (1 if self.whole else data_depth, *self.image_shape)[-3:]

    def subset(self, views: Array) -> System:
        """The system of the views with these indices."""
        return self if np.array_equal(views, np.arange(self.n_views)) else Subset(self, views)

    # What the operator is like.

    @functools.cached_property
    def norm(self) -> float:
        """The largest singular value."""
        return self._power_iteration(np.random.default_rng(0).random(self.stack_shape()))

    @property
    def diagonal(self) -> float:
        """A typical diagonal entry of ``A* A``."""
        return self._probed.diagonal

    def spectrum(self, in_plane: Array, axial: Array | float = 0.0) -> Array:
        """The response of ``A* A`` over `diagonal`, at frequencies in cycles per pixel."""
        return self._probed.spectrum(np.hypot(in_plane, axial))

    @property
    def bins_per_pixel(self) -> float:
        """How many detector bins a pixel's width covers."""
        return self._probed.bins_per_pixel

    @property
    def blur(self) -> float:
        """The sigma, in pixels, of a blur that the system itself holds, at the image's middle."""
        return 0.0

    @property
    def directions(self) -> Array | None:
        """Each view's angle within one turn, if the views are those of a scan."""
        return None

    @property
    def incomplete(self) -> bool:
        """Whether rays cross the slices, so that even endless views leave some detail open."""
        return False

    @property
    def signed(self) -> bool:
        """Whether some weights are negative, which no model of counts may have."""
        return False

    # What the geometry can offer.

    def fbp(self, data: Array, window: Window) -> Array:
        """Filtered back-projection of a stack."""
        raise ValueError(
            "fbp needs the geometry of a scan, which this operator does not have: "
            "use reconstruct or cgls"
        )

    def first_image(self, data: Array, window: Window) -> Array | None:
        """A quick, rough `fbp`, or None. The window's gains may have a leading axis of slices."""
        return None

    @property
    def stand_in(self) -> System | None:
        """A far cheaper system that nearly agrees, for the steps between exact ones."""
        return None

    def tiles(self, side: int, corners: Array) -> tuple[System, Array] | None:
        """For square tiles of a slice, if all look alike to the rays: their system, with every
        view, and the detector index on which each tile's middle falls, as (tiles, views).
        """
        return None

    def coarser(self, factor: int) -> System | None:
        """The same scan with so many bins merged, from the first on, and pixels as much wider."""
        return None

    def sample(self, data: Array) -> tuple[System, slice, slice] | None:
        """A slab that stands for a volume while alpha is chosen, with its slices and data rows."""
        return None

    def margin_for(self, data: Array) -> int:
        """The pixels to add on each side, if line integrals hint at an object beyond the grid."""
        return 0

    def enlarged(self, margin: int) -> System:
        """The system to solve on: ``margin`` pixels wider on each side, and about the same middle.

        A volume may also gain slices at both ends, whatever the margin.
        """
        if margin:
            raise ValueError("margin must be 0 for this operator, whose grid is fixed")
        return self

    def field_of_view(self) -> Array | None:
        """Ones on the pixels that every direction measures, or None for all."""
        return None

    # How to run it.

    @property
    def batch(self) -> int:
        """How many independent slices a solver should take at once."""
        return 1

    @property
    def splits_batch(self) -> bool:
        """Whether threads can safely share out a batch's slices, and lose no speed by it."""
        return False

    def scratch(self, slices: int) -> int:
        """How many more images and sinograms are held while so many slices are projected."""
        return 0

    def __getstate__(self) -> dict[str, object]:
        """Leave out what is built again at first use."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), functools.cached_property)
        }

    @functools.cached_property
    def _probed(self) -> Probed:
        return Probed(self.forward, self.adjoint, self.stack_shape(), self.dtype)

    def _power_iteration(self, start: Array) -> float:
        image, estimate = start.astype(self.dtype), 0.0
        for _ in range(200):
            data = self.forward(_unit(image)[0])
            before, (image, estimate) = estimate, _unit(self.adjoint(_unit(data)[0]))
            if estimate <= before * (1 + 1e-6):
                break
        return estimate


def _unit(stack: Array) -> tuple[Array, float]:
    """The stack at unit norm, where no choice of units can overflow, and the norm that it had."""
    norm = float(np.sqrt(np.square(stack, dtype=float).sum()))
    return stack / (norm or 1.0), norm


class Subset(System):
    """Some views of a system. It computes all of them, unless ``own`` can compute those alone."""

    def __init__(self, full: System, views: Array, own: System | None = None) -> None:
        self._full, self._views, self._own = full, views, own
        self.image_shape, self.dtype = full.image_shape, full.dtype
        self.data_shape = (*full.data_shape[:-2], len(views), full.data_shape[-1])
        self.slice_spacing = full.slice_spacing

    def forward(self, images: Array) -> Array:
        if self._own is not None:
            return self._own.forward(images)
        return self._full.forward(images).take(self._views, axis=1)

    def adjoint(self, data: Array) -> Array:
        if self._own is not None:
            return self._own.adjoint(data)
        every = np.zeros((len(data), *self._full.data_shape[-2:]), data.dtype)
        np.add.at(every.swapaxes(0, 1), self._views, data.swapaxes(0, 1))
        return self._full.adjoint(every)

    @property
    def diagonal(self) -> float:
        return self._full.diagonal * self.n_views / self._full.n_views

    def spectrum(self, in_plane: Array, axial: Array | float = 0.0) -> Array:
        return self._full.spectrum(in_plane, axial)

    @property
    def bins_per_pixel(self) -> float:
        return self._full.bins_per_pixel
