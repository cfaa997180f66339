"""The five methods behind one call, so that chunking need not know which it runs."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self, TypeGuard, cast

import numpy as np

import fastel
from fastel._checks import Array
from fastel._methods import BY_NAME
from fastel._penalties import Penalty, restore
from fastel._penalties.base import traits
from fastel._projectors import Linear, Projector, System, system_of
from fastel._runtime.threads import each, thread_count
from fastel._solvers.driver import Result
from fastel._tuning.api import calibrate
from fastel._tuning.tuning import sample_indices
from fastel._volume import plan
from fastel._volume.source import Json, Source, Stack, describe

Keywords = Mapping[str, object]
"""A method's keywords, as the caller of ``reconstruct_volume(**options)`` wrote them."""
Read = Callable[[int, int], tuple[Array, Array | None]]
"""As `Source.read`."""

# Solvers may take one slice at a time, but files are read and written better by several.
_FEWEST = 8
HALO = 8
"""At this distance from a chunk's end, slices are within the solver's tolerance of the whole's."""
_HALOS_IN_A_CHUNK = 12  # so that the overlap adds a fifth to the time
_LIKE_IMAGES = ("mask", "initial")  # any other keyword that has slices is shaped like the data
_WATCHING = ("callback", "progress")


def is_per_slice(value: object) -> TypeGuard[Stack]:
    """Tell whether an option, such as a mask or a first image, has an axis of slices."""
    return getattr(value, "ndim", 0) == 3


@dataclass(frozen=True)
class Method:
    """A method with its operator and keywords, for a stack of independent sinograms."""

    name: str
    A: Linear
    options: Keywords
    n_slices: int

    def check(self) -> None:
        """Refuse keywords that the method cannot run with, without reading any data."""
        BY_NAME[self.name].check(self.options)
        for key, value in self.options.items():
            if key in _WATCHING and value:
                raise ValueError(f"{key} is not available when a volume is solved in chunks")
            count = len(self.span(key, range(self.n_slices)))
            if is_per_slice(value) and value.shape[0] not in (1, count):
                raise ValueError(f"{key} has {value.shape[0]} slices, but there are {count}")

    @property
    def system(self) -> System:
        return system_of(self.A)

    def replace(self, options: Keywords) -> Self:
        return dataclasses.replace(self, options={**self.options, **options})

    # How the volume is cut.

    @property
    def halo(self) -> int:
        """The slices that are solved and thrown away on each side of a chunk."""
        penalty = traits(cast(Penalty | None, self.options.get("penalty")))
        # A stronger coupling of the slices carries the effect of a chunk's end further in.
        reach = min(max(math.sqrt(penalty.axial_weights[0]), 1), 8)
        return math.ceil(HALO * reach) if penalty.couples else 0

    @property
    def longest(self) -> int:
        """The most slices worth solving at once: more go no faster, and a kill would lose more."""
        return _HALOS_IN_A_CHUNK * self.halo or max(_FEWEST, self.system.batching.slices)

    @property
    def reads_by_views(self) -> bool:
        """Whether a chunk can take its data a few views at a time."""
        return False

    def passes(self, source: Source, budget: int | None, shared: bool) -> plan.SlabRoom | None:
        """Return the plan of one solve in passes over slabs, if it does not go in chunks."""
        return None

    def chunk_length(self, source: Source, budget: int | None, shared: bool) -> int:
        """Return how many slices to solve at once, where workers may have ``shared`` the work."""
        return plan.chunk_length(
            self.n_slices, self.halo, self.longest, lambda n: self.peak_bytes(source, n), budget
        )

    def peak_bytes(self, source: Source, n_slices: int) -> int:
        """Return the memory for a chunk of so many slices, and for calibrating."""
        at_once = n_slices if self.halo else min(n_slices, self.system.batching.slices)
        working = plan.solving_bytes(self.name, self.system, self.settings(), n_slices, at_once)
        tuning = plan.tuning_bytes(self.system, self.settings(), self.n_slices)
        # What reading frees, the allocator may keep, so the two are added.
        return source.read_bytes(n_slices) + max(working, tuning)

    def rows(self, slices: range) -> range:
        """Return the sinograms that some slices are solved from."""
        return slices

    def span(self, key: str, slices: range) -> range:
        """Return the part of a keyword's first axis that belongs to some slices."""
        return slices if key in _LIKE_IMAGES else self.rows(slices)

    def part(self, slices: range) -> Self:
        """Return the method for some slices alone."""

        def cut(key: str, value: Stack) -> Array:
            span = self.span(key, slices) if value.shape[0] > 1 else range(1)
            return np.asanyarray(value[span.start : span.stop])

        arrays = {key: cut(key, one) for key, one in self.options.items() if is_per_slice(one)}
        return dataclasses.replace(self.replace(arrays), n_slices=len(slices))

    # What is stored of it.

    def _defaults(self) -> Keywords:
        return BY_NAME[self.name].defaults

    def settings(self) -> Keywords:
        """Return the keywords, defaults included."""
        options = {**self._defaults(), **self.options}
        return {key: value for key, value in options.items() if key not in _WATCHING}

    def parameters(self) -> dict[str, Json]:
        """Return every setting as JSON."""
        settings = {key: describe(value) for key, value in self.settings().items()}
        return {"method": self.name, **settings, "projector": _describe_operator(self.A)}

    def recorded(self, chosen: Keywords) -> dict[str, Json]:
        """Return the parameters to store: those chosen, and the sharpness that is in the alpha."""
        return self.replace({key: chosen[key] for key in chosen if key != "sharpness"}).parameters()

    def restore(self, stored: Mapping[str, Json]) -> Keywords | None:
        """Return what `calibrate` gave from what was `recorded`, or None if that is too little."""
        if self.name != "reconstruct" or stored["margin"] == "auto":
            return None
        given = self.parameters()
        chosen: dict[str, object] = {key: one for key, one in stored.items() if one != given[key]}
        if isinstance(fields := chosen.get("penalty"), dict):
            chosen["penalty"] = restore(fields)
            if chosen["penalty"] is None:
                return None
        return chosen | {"sharpness": 0.0}

    # Running it.

    def calibrate(self, read: Read, length: int) -> Keywords:
        """Return the settings that all chunks of this length must share, from sample slices."""
        if self.name != "reconstruct":
            return {}

        count, at_once = len(self.rows(range(self.n_slices))), min(length, thread_count())
        held: dict[int, tuple[Array, Array | None]] = {}

        def one(index: int) -> tuple[Array, Array | None]:
            if index not in held:  # samples are asked for in turn, so the next are read beside it
                batch = [index, *(at for at in sample_indices(count) if at > index)][:at_once]
                held.clear()
                held.update(zip(batch, each(lambda at: read(at, at + 1), batch), strict=True))
            sinograms, weights = held[index]
            return sinograms[0], None if weights is None else weights[0]

        chosen = calibrate(one, count, self.A, **self.settings())
        return {key: value for key, value in chosen.items() if value is not self.options.get(key)}

    def showing_progress(self) -> Self:
        """Return the method with its own bar of iterations, if it iterates."""
        return self.replace({"progress": True}) if "progress" in self._defaults() else self

    def solve(self, sinograms: Stack, weights: Array | None, slices: range) -> Result | Array:
        """Return the `Result` for some slices, from their `rows`, or the image if it is FBP."""
        part = self.part(slices)
        if weights is not None and "weights" in self._defaults():
            part = part.replace({"weights": weights})
        return getattr(fastel, self.name)(sinograms, part.A, **part.options)


def image_of(result: Result | Array) -> Array:
    """Return what `Method.solve` found, as a stack."""
    image = result if isinstance(result, np.ndarray) else result.image
    return image.reshape(-1, *image.shape[-2:])


def _describe_operator(A: Linear) -> Json:
    if isinstance(A, Projector):
        names = ("geometry", "image_shape", "pixel_size", "kernel", "dtype")
        return describe({name: getattr(A, name) for name in names})
    return describe(
        {"type": type(A), "image_shape": A.image_shape, "data_shape": A.sinogram_shape}
        | {"dtype": A.dtype}
    )
