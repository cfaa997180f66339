"""The protocol between operators and everything above them."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._projectors.response import Response, probe

Apodiser = Callable[[Array], Array]
"""A filter's gain at frequencies in cycles per detector bin."""


class Batching(NamedTuple):
    """How independent slices are best handed to a system."""

    slices: int = 1
    """How many a solver should take at once."""
    threaded: bool = False
    """Whether threads can safely share them out, and lose no speed by it."""
    scratch: int = 0
    """The images and sinograms that it holds while it projects at least `scratch_from` slices."""
    scratch_from: int = 1

    def scratch_for(self, slices: int) -> int:
        return self.scratch if slices >= self.scratch_from else 0


class Plane(NamedTuple):
    """A scan of one slice that stands for a volume's, and the rays that make it."""

    A: System
    views: Array
    pixels: Array
    """The detector row and column of each of its rays, as (2, views, bins)."""
    consistent: bool
    """Whether those rays stay near one slice, so that an image of it can predict them."""


class System(ABC):
    """A linear map from images to data, as solvers know it: on stacks that need no checks.

    If both shapes have two axes, a stack holds any number of independent slices. If either has
    three, the system is `whole`, and a stack is one problem. Only `forward` and `adjoint` must be
    written. What a geometry can offer beyond this is in the subclasses below.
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

    def subset(self, views: Array) -> System:
        """The system of the views with these indices."""
        return self if np.array_equal(views, np.arange(self.n_views)) else Subset(self, views)

    @functools.cached_property
    def response(self) -> Response:
        """What ``A* A`` is like as a convolution."""
        return probe(self.forward, self.adjoint, self.stack_shape(), self.dtype)

    @property
    def directions(self) -> Array | None:
        """Each view's angle within one turn, if the views are those of a scan."""
        return None

    @property
    def signed(self) -> bool:
        """Whether some weights are negative, which no model of counts may have."""
        return False

    @property
    def batching(self) -> Batching:
        return Batching()

    # All that follows is derived, and no system overrides it.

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

    @functools.cached_property
    def norm(self) -> float:
        """The largest singular value, by power iteration."""
        shape, estimate = self.stack_shape(), 0.0
        # A scan's leading singular vector is positive and smooth, so starting from ones is quick.
        scan = isinstance(self, Analytic)
        image = (np.ones if scan else np.random.default_rng(0).random)(shape).astype(self.dtype)
        for _ in range(200):
            data = self.forward(_unit(image)[0])
            before, (image, estimate) = estimate, _unit(self.adjoint(_unit(data)[0]))
            if estimate <= before * (1 + 1e-6):
                break
        return estimate

    def __getstate__(self) -> dict[str, object]:
        """Leave out what is built again at first use."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), functools.cached_property)
        }


class Analytic(System):
    """A system that has a filtered back-projection."""

    @abstractmethod
    def fbp(self, data: Array, window: Apodiser) -> Array:
        """Filtered back-projection of a stack."""

    def fbp_in_blocks(self, data: Array, window: Apodiser, images: Array) -> int:
        """Fill the first images of a stack, as many as go quicker together, and count them."""
        return 0

    def block_bytes(self, slices: int) -> int:
        """The scratch of `fbp_in_blocks`."""
        return 0

    @abstractmethod
    def first_image(self, data: Array, window: Apodiser) -> Array | None:
        """A quick, rough `fbp`, or None. The window's gains may have a leading axis of slices."""


class Extensible(System):
    """A system whose grid can be padded, for an object that leaves it."""

    @abstractmethod
    def margin_for(self, data: Array) -> int:
        """The pixels to add on each side, if line integrals hint at an object beyond the grid."""

    @abstractmethod
    def enlarged(self, margin: int) -> System:
        """The system to solve on: ``margin`` pixels wider on each side, and about the same middle.

        A volume may also gain slices at both ends, whatever the margin.
        """

    @abstractmethod
    def field_of_view(self) -> Array | None:
        """Ones on the pixels that every direction measures, or None for all."""


class Reducible(System):
    """A system of slices for which cheaper ones can stand, each where it is not None."""

    @functools.cached_property
    @abstractmethod
    def gridded(self) -> System | None:
        """The gridding projector, which nearly agrees, for the steps between exact ones."""

    @property
    def refined(self) -> System | None:
        """One with a fraction of `gridded`'s error, which is still far cheaper than this."""
        return None

    @abstractmethod
    def tiles(self, side: int, corners: Array) -> tuple[System, Array] | None:
        """For square tiles of a slice, if all look alike to the rays: their system, with every
        view, and the detector index on which each tile's middle falls, as (tiles, views).
        """

    @abstractmethod
    def binned(self, factor: int) -> System | None:
        """The same scan with so many bins merged, from the first on, and pixels as much wider."""


class Divisible(System):
    """A system of a volume that can be cut across its axis."""

    @abstractmethod
    def rows_of(self, slices: range) -> range:
        """The detector rows that projecting these slices, or their FBP, can reach."""

    @abstractmethod
    def slab(self, slices: range, rows: range) -> Divisible:
        """The system of some slices, where they lie, as some detector rows see them."""

    @abstractmethod
    def coarser(self, factor: int) -> Divisible:
        """The scan with so many rows and bins merged, from the first on, and voxels as much larger.

        The grid keeps its middle, and is rounded up.
        """

    @abstractmethod
    def plane(self, masses: Array) -> Plane:
        """The most level of the slices that hold much, given the mass of each."""

    @abstractmethod
    def fbp_bytes(self) -> int:
        """The peak memory of its FBP, which reads a few views at a time."""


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

    @functools.cached_property
    def response(self) -> Response:
        full = self._full.response
        return replace(full, diagonal=full.diagonal * self.n_views / self._full.n_views)
