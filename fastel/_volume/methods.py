"""The five methods behind one call, so that chunking need not know which it runs."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import fastel
from fastel import _checks
from fastel._volume import memory
from fastel._volume.describe import describe

NAMES = ("reconstruct", "fbp", "cgls", "lagged_diffusivity", "mlem")

# Solvers may take one slice at a time, but files are read and written better by several.
_FEWEST = 8
# At this distance from a chunk's end, slices are within the solver's tolerance of the whole's.
_HALO = 8

Read = Callable[[int], tuple[np.ndarray, np.ndarray | None]]


def is_per_slice(value: Any) -> bool:
    """Tell whether an option, such as a mask or a first image, has an axis of slices."""
    return getattr(value, "ndim", 0) == 3


class _Reached(Exception):
    pass


class _Tripwire:
    """Data that stop a solver when it first reads them."""

    def __array__(self, *args: Any, **options: Any) -> np.ndarray:
        raise _Reached


@dataclass(frozen=True)
class Method:
    """A method with its projector and options."""

    name: str
    A: Any
    options: dict[str, Any]

    @classmethod
    def checked(cls, name: str, A: Any, shape: tuple[int, ...], options: dict[str, Any]) -> Method:
        """Return the method for a stack of this shape, or refuse what cannot run on it."""
        from fastel._projectors import as_projector

        _checks.choice("method", name, NAMES)
        if len(shape) != 3 or 0 in shape:
            raise ValueError(f"sinograms must have shape (slices, views, detectors), not {shape}")
        method = cls(name, as_projector(A, shape), options)
        if shape[1:] != method.A.sinogram_shape:
            raise ValueError(
                f"the sinograms have shape {shape}, but (views, detectors) must be "
                f"{method.A.sinogram_shape}, after an axis of slices"
            )
        for key, value in options.items():
            if key not in method._defaults():
                raise TypeError(f"{name} has no option {key!r}")
            if key in ("callback", "progress") and value:
                raise ValueError(f"{key} is not available when a volume is solved in chunks")
            if is_per_slice(value) and value.shape[0] not in (1, shape[0]):
                raise ValueError(f"{key} has {value.shape[0]} slices, but there are {shape[0]}")
        # A solver checks its other options before its data, so this refuses bad ones at no cost.
        with contextlib.suppress(_Reached):
            getattr(fastel, name)(_Tripwire(), method.A, **options)
        return method

    def _defaults(self) -> dict[str, Any]:
        keywords = list(inspect.signature(getattr(fastel, self.name)).parameters.values())[2:]
        return {keyword.name: keyword.default for keyword in keywords}

    @property
    def halo(self) -> int:
        """The slices that are solved and thrown away on each side of a chunk."""
        from fastel._penalties import couples_slices

        penalty: Any = self.options.get("penalty")
        if not couples_slices(penalty):
            return 0
        # A stronger tie between slices carries the effect of a chunk's end further in.
        tie = math.sqrt(penalty.axial) / getattr(penalty, "slice_spacing", 1.0)
        return math.ceil(_HALO * min(max(tie, 1), 8))

    @property
    def longest(self) -> int:
        """The most slices worth solving at once: more go no faster, and a kill would lose more."""
        if self.halo:
            return 12 * self.halo
        return min(self.A._block, max(_FEWEST, self.A._batch))

    def working_bytes(self, n_slices: int) -> int:
        """Return the peak memory of solving so many slices, apart from their data."""
        at_once = n_slices if self.halo else min(n_slices, self.A._batch)
        return memory.solving_bytes(self.name, self.A, self.settings(), n_slices, at_once)

    def tuning_bytes(self, n_slices: int) -> int:
        """Return the peak memory of `calibrate` for a volume of so many slices."""
        tuned = self.name == "reconstruct"
        return memory.tuning_bytes(self.A, self.settings(), n_slices) if tuned else 0

    def settings(self) -> dict[str, Any]:
        """Return the options, defaults included."""
        options = self._defaults() | self.options
        return {key: options[key] for key in options if key not in ("callback", "progress")}

    def parameters(self) -> dict[str, Any]:
        """Return every setting as JSON."""
        return describe({"method": self.name, **self.settings(), "projector": self.A._arguments()})

    def replace(self, options: dict[str, Any]) -> Method:
        return dataclasses.replace(self, options=self.options | options)

    def calibrate(self, read: Read, n_slices: int) -> dict[str, Any]:
        """Return the settings that the whole volume must share, from sample slices."""
        if self.name != "reconstruct":
            return {}
        from fastel._reconstruct import calibrate

        chosen = calibrate(read, n_slices, self.A, **self.options)
        return {key: value for key, value in chosen.items() if value is not self.options.get(key)}

    def recorded(self, chosen: dict[str, Any]) -> dict[str, Any]:
        """Return the parameters to store: those chosen, and the sharpness that is in the alpha."""
        return self.replace({key: chosen[key] for key in chosen if key != "sharpness"}).parameters()

    def restore(self, stored: dict[str, Any]) -> dict[str, Any] | None:
        """Return what `calibrate` gave from what was `recorded`, or None if that is too little."""
        if self.name != "reconstruct" or stored["margin"] == "auto":
            return None
        given = self.parameters()
        chosen = {key: value for key, value in stored.items() if value != given[key]}
        if fields := dict(chosen.get("penalty", {})):
            kind = getattr(fastel, fields.pop("type"), None)
            if kind is None:  # a user's subclass
                return None
            chosen["penalty"] = kind(**fields)
        return chosen | {"sharpness": 0.0}

    def showing_progress(self) -> Method:
        """Return the method with its own bar of iterations, if it iterates."""
        return self.replace({"progress": True}) if "progress" in self._defaults() else self

    def solve(self, sinograms: np.ndarray, weights: np.ndarray | None, slices: range) -> Any:
        """Return the `Result` for some slices of the volume, or the image if it is FBP."""
        options = {
            key: np.asanyarray(value[slices.start : slices.stop] if value.shape[0] > 1 else value)
            if is_per_slice(value)
            else value
            for key, value in self.options.items()
        }
        if weights is not None and "weights" in self._defaults():
            options["weights"] = weights
        return getattr(fastel, self.name)(sinograms, self.A, **options)


def image_of(result: Any) -> np.ndarray:
    return result if isinstance(result, np.ndarray) else result.image
