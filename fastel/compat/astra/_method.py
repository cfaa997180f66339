"""What all algorithms share: their projector, data, masks and bounds."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fastel._checks import Array, warn
from fastel.compat.astra._config import Config
from fastel.compat.astra._geometries import Scan, Volume
from fastel.compat.astra._system import System, TracedSystem, sampling_options
from fastel.compat.astra.log import AstraError


class Store(NamedTuple):
    """Where ids are looked up: among our own objects, or among those of an installed ASTRA."""

    array: Callable[[int], Array]
    geometry: Callable[[int], dict[str, Any]]
    system: Callable[[int], System]


class Method:
    """An algorithm. It keeps ids, not arrays: scripts change and free data between runs."""

    image_field: ClassVar[str] = "ReconstructionDataId"
    pixel_mask_option: ClassVar[str | None] = "ReconstructionMaskId"
    ray_mask_option: ClassVar[str | None] = "SinogramMaskId"

    def __init__(self, config: Config, store: Store) -> None:
        self.name, self.store = config.owner, store
        self.cuda = self.name.endswith("_CUDA")
        self._sinogram, self._image = (
            config.field("ProjectionDataId"),
            config.field(self.image_field),
        )
        self._pixel_mask = config.options.pop(self.pixel_mask_option or "", None)
        self._ray_mask = config.options.pop(self.ray_mask_option or "", None)
        self.system = self._system(config)
        self._check_data(config)
        self.low, self.high = -math.inf, math.inf
        self.configure(config)
        config.report_unused()

    def __str__(self) -> str:
        return self.name

    def _system(self, config: Config) -> System:
        if not self.cuda:
            return self.store.system(config.field("ProjectorId"))
        # On a GPU the data's geometry counts, and a projector only supplies defaults.
        scan = Scan(self.store.geometry(self._sinogram))
        if scan.kind == "sparse_matrix":
            raise config.error("a 'sparse_matrix' geometry needs a CPU algorithm")
        volume = Volume(self.store.geometry(self._image))
        has_projector = "ProjectorId" in config.fields
        given = self.store.system(config.field("ProjectorId")) if has_projector else None
        if given is None or given.kind != "cuda":
            return TracedSystem("cuda", scan, volume, sampling_options(config))
        sampling = sampling_options(config, given.sampling)
        same = (given.sampling, given.scan, given.volume) == (sampling, scan, volume)
        return given if same else TracedSystem("cuda", scan, volume, sampling)

    def _check_data(self, config: Config) -> None:
        rays, pixels = self.system.scan.shape, self.system.volume.shape
        for name, number, shape, is_image in (
            ("ProjectionDataId", self._sinogram, rays, False),
            (self.image_field, self._image, pixels, True),
            (self.ray_mask_option, self._ray_mask, rays, False),
            (self.pixel_mask_option, self._pixel_mask, pixels, True),
        ):
            if number is None and name not in ("ProjectionDataId", self.image_field):
                continue
            if ("GridRowCount" in self.store.geometry(number)) != is_image:
                raise config.error(f"{name} must be {'-vol' if is_image else '-sino'} data")
            if (found := self.store.array(number).shape) != shape:
                raise config.error(f"{name} has shape {found}, but the projector needs {shape}")
        volume = self.system.volume
        window = Volume(self.store.geometry(self._image)).window
        if not np.allclose(window, volume.window, rtol=1e-5, atol=1e-4 * volume.pixel[0]):
            raise config.error(
                f"{self.image_field} has the window {window}, but the projector {volume.window}"
            )

    def configure(self, config: Config) -> None:
        """Read this algorithm's own options."""

    def read_bounds(self, config: Config) -> None:
        """Read the constraints, in their present or their former spelling."""

        def bound(side: str, former_default: float, absent: float) -> float:
            if f"{side}Constraint" in config.options:
                return config.number(f"{side}Constraint", absent)
            if f"Use{side}Constraint" not in config.options:
                return absent
            value = config.number(f"{side}ConstraintValue", former_default)
            return value if config.flag(f"Use{side}Constraint") else absent

        self.low, self.high = bound("Min", 0.0, -math.inf), bound("Max", 255.0, math.inf)

    def clip(self, image: Array) -> Array:
        """Hold an array to the bounds, in place."""
        if self.low > -math.inf:
            np.maximum(image, self.low, out=image)
        if self.high < math.inf:
            np.minimum(image, self.high, out=image)
        return image

    def run(self, iterations: int) -> None:
        """Go on from the present data."""
        sinogram, image = self._load()
        if not np.isfinite(self.input(sinogram, image)).all():
            warn(f"The input of {self.name} holds NaN or infinite values, so its output will too")
        with np.errstate(invalid="ignore", over="ignore"):
            self.iterate(sinogram, image, iterations)

    def _load(self) -> tuple[Array, Array]:
        masks = (self._pixel_mask, self._ray_mask)
        self.free, self.active = (None if i is None else self.store.array(i) != 0 for i in masks)
        return self.store.array(self._sinogram), self.store.array(self._image)

    def input(self, sinogram: Array, image: Array) -> Array:
        """The values that a run reads."""
        return masked(sinogram, self.active)

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        """Write the result into the data."""
        raise NotImplementedError

    def forward(self, image: Array) -> Array:
        """Project as if masked pixels and rays did not exist."""
        return masked(self.system.forward(masked(image, self.free)), self.active)

    def adjoint(self, sinogram: Array) -> Array:
        """The transpose of `forward`."""
        return masked(self.system.adjoint(masked(sinogram, self.active)), self.free)

    def residual_norm(self) -> float:
        """The 2-norm of the data less the projection of the image."""
        if self.image_field != "ReconstructionDataId":
            raise AstraError(f"{self.name} has no residual")
        sinogram, image = self._load()
        residual = masked(sinogram, self.active) - self.forward(image)
        return math.sqrt(np.square(residual, dtype=np.float64).sum())


def masked(values: Array, mask: Array | None) -> Array:
    """The values, with zero where there is a mask and it is false."""
    return values if mask is None else np.where(mask, values, np.float32(0))
