"""What all algorithms share: their projector, data, masks and bounds."""

from __future__ import annotations

import math
from typing import ClassVar, TypeVar

import numpy as np

from fastel._checks import Array
from fastel.compat import _usage
from fastel.compat.astra._config import SINGLE, Config, ProjGeom, VolGeom, read_sampling
from fastel.compat.astra._data import Lookup
from fastel.compat.astra._projectors import ProjectorModel, cuda_model
from fastel.compat.astra.log import AstraError, caution

_Geometry = TypeVar("_Geometry", VolGeom, ProjGeom)


class Algorithm:
    """An algorithm. It keeps ids, not arrays: scripts change and free data between runs."""

    image_field: ClassVar[str] = "ReconstructionDataId"
    pixel_mask_option: ClassVar[str | None] = "ReconstructionMaskId"
    ray_mask_option: ClassVar[str | None] = "SinogramMaskId"

    def __init__(self, config: Config, store: Lookup) -> None:
        self.name, self.store = config.owner, store
        self.cuda = self.name.endswith("_CUDA")
        self.ndim = 3 if self.name.endswith(("3D_CUDA", "FDK_CUDA")) else 2
        self._sinogram, self._image = config.id("ProjectionDataId"), config.id(self.image_field)
        self._pixel_mask = config.optional_id(self.pixel_mask_option)
        self._ray_mask = config.optional_id(self.ray_mask_option)
        volume = self._geometry(config, self.image_field, self._image, VolGeom)
        self.model = self._model(config, volume)
        self._check_data(config, volume)
        self.low, self.high = -math.inf, math.inf
        self.configure(config)
        config.report_unused()

    def __str__(self) -> str:
        return self.name

    def _geometry(self, config: Config, name: str, number: int, kind: type[_Geometry]) -> _Geometry:
        if not isinstance(geometry := self.store.geometry(number, self.ndim), kind):
            raise _wrong_kind(config, name, kind)
        return geometry

    def _model(self, config: Config, volume: VolGeom) -> ProjectorModel:
        if not self.cuda:
            return self.store.model(config.id("ProjectorId"))
        scan = self._geometry(config, "ProjectionDataId", self._sinogram, ProjGeom)
        if scan.kind == "sparse_matrix":
            raise config.error("a 'sparse_matrix' geometry needs a CPU algorithm")
        # A projector only supplies defaults.
        if config.fields.get("ProjectorId") is None:
            config.fields.pop("ProjectorId", None)
        known = (
            self.store.model(config.id("ProjectorId")) if "ProjectorId" in config.fields else None
        )
        sampling = read_sampling(config, known.sampling if known else SINGLE)
        return cuda_model(scan, volume, sampling, known)

    def _check_data(self, config: Config, volume: VolGeom) -> None:
        rays, pixels = self.model.scan.shape, self.model.volume.shape
        for name, number, shape, kind in (
            ("ProjectionDataId", self._sinogram, rays, ProjGeom),
            (self.image_field, self._image, pixels, VolGeom),
            (self.ray_mask_option, self._ray_mask, rays, ProjGeom),
            (self.pixel_mask_option, self._pixel_mask, pixels, VolGeom),
        ):
            if number is None or name is None:
                continue
            # Reading a geometry is slow, and only needed where the shape is ambiguous.
            found = self.store.array(number, self.ndim).shape
            ambiguous = found != shape or rays == pixels
            if ambiguous and not isinstance(self.store.geometry(number, self.ndim), kind):
                raise _wrong_kind(config, name, kind)
            if found != shape:
                raise config.error(f"{name} has shape {found}, but the projector needs {shape}")
        wanted, slack = self.model.volume.window, 1e-4 * volume.pixel[0]
        for given, limit in zip(volume.window, wanted, strict=True):
            if not math.isclose(given, limit, rel_tol=1e-5, abs_tol=slack):
                raise config.error(
                    f"{self.image_field} has the window {volume.window}, but the projector {wanted}"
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
        if iterations != int(iterations):
            caution(f"iterations is {iterations}, of which only the whole part counts")
        sinogram, image = self._load()
        if np.count_nonzero(finite := np.isfinite(self.input(sinogram, image))) < finite.size:
            caution(
                f"The input of {self.name} holds NaN or infinite values, so its output will too"
            )
        with np.errstate(invalid="ignore", over="ignore"):
            self.iterate(sinogram, image, int(iterations))
        _usage.record(f"astra {self.name}")

    def _load(self) -> tuple[Array, Array]:
        masks = (self._pixel_mask, self._ray_mask)
        array, ndim = self.store.array, self.ndim
        self.free, self.active = (None if i is None else array(i, ndim) != 0 for i in masks)
        return array(self._sinogram, ndim), array(self._image, ndim)

    def input(self, sinogram: Array, image: Array) -> Array:
        """The values that a run reads."""
        return masked(sinogram, self.active)

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        """Write the result into the data."""
        raise NotImplementedError

    def forward(self, image: Array) -> Array:
        """Project as if masked pixels and rays did not exist."""
        return masked(self.model.forward(masked(image, self.free)), self.active)

    def adjoint(self, sinogram: Array) -> Array:
        """The transpose of `forward`."""
        return masked(self.model.adjoint(masked(sinogram, self.active)), self.free)

    def residual_norm(self) -> float:
        """The 2-norm of the data less the projection of the image."""
        if self.image_field != "ReconstructionDataId":
            raise AstraError(f"{self.name} has no residual")
        sinogram, image = self._load()
        residual = masked(sinogram, self.active) - self.forward(image)
        return math.sqrt(np.square(residual, dtype=np.float64).sum())


def _wrong_kind(config: Config, name: str, kind: type) -> AstraError:
    return config.error(f"{name} must be {'-vol' if kind is VolGeom else '-sino'} data")


def masked(values: Array, mask: Array | None) -> Array:
    """The values, with zero where there is a mask and it is false."""
    return values if mask is None else np.where(mask, values, np.float32(0))
