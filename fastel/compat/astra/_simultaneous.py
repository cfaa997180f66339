"""Algorithms that use all views at once."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel.compat.astra._config import Config
from fastel.compat.astra._method import Method, masked
from fastel.compat.astra._models import Stored

_TINY = 1e-7  # a sum of unknown scale that is not divided by
_ROUNDING = 2e-6  # in pixels: what rounding leaves on a pixel that no ray meets, or the other way


def _reciprocal(values: Array, least: float) -> Array:
    """One over each value, or zero where it is no larger than ``least``."""
    return np.divide(1, values, out=np.zeros_like(values), where=np.abs(values) > least)


def _squared_norm(values: Array) -> float:
    return float(np.square(values).sum(dtype=np.float64))


class Forward(Method):
    """FP."""

    image_field = "VolumeDataId"
    pixel_mask_option = "VolumeMaskId"

    def input(self, sinogram: Array, image: Array) -> Array:
        return masked(image, self.free)

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        sinogram[...] = self.forward(image)


class Backward(Method):
    """BP."""

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        image[...] = self.adjoint(sinogram)


class _Weighted(Method):
    """Keeps the inverse row and column sums from run to run, while the masks stay the same."""

    _masks: list[bytes | None] | None = None

    def weights(self) -> tuple[Array, Array]:
        masks = [None if mask is None else mask.tobytes() for mask in (self.free, self.active)]
        if (stored := isinstance(self.model, Stored)) or masks != self._masks:
            least = _TINY if stored else _ROUNDING * min(self.model.volume.pixel)
            lengths = self.forward(np.ones(self.model.volume.shape, np.float32))
            coverage = self.adjoint(np.ones(self.model.scan.shape, np.float32))
            self._weights = _reciprocal(lengths, least), _reciprocal(coverage, least)
            self._masks = masks
        return self._weights


class Sirt(_Weighted):
    """SIRT."""

    def configure(self, config: Config) -> None:
        self.read_bounds(config)
        self.relaxation = config.number("Relaxation", 1.0)

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        by_ray, by_pixel = self.weights()
        by_pixel = by_pixel * self.relaxation
        for _ in range(max(iterations, 1)):  # ASTRA makes one even when asked for none
            residual = sinogram - self.forward(image)
            residual *= by_ray
            update = self.adjoint(residual)
            update *= by_pixel
            image += update
            self.clip(image)


class Em(_Weighted):
    """EM_CUDA, which is MLEM."""

    pixel_mask_option = ray_mask_option = None

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        by_pixel = self.weights()[1]
        for _ in range(iterations):
            image *= by_pixel * self.adjoint(sinogram * _reciprocal(self.forward(image), _TINY))


class Cgls(Method):
    """CGLS. As on ASTRA's CPU, it adds to the starting image, and its bounds hold the gradient."""

    _residual: Array | None = None

    def configure(self, config: Config) -> None:
        if not self.cuda:
            self.read_bounds(config)

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        # In 3D, ASTRA's documentation has it start afresh in every run.
        if self._residual is None or self.ndim == 3 or self._was_changed(sinogram, image):
            self._residual = sinogram - self.forward(image) if self.cuda else sinogram.copy()
            self._direction = self.clip(self.adjoint(self._residual))
            self._gamma = _squared_norm(self._direction)
        for _ in range(iterations):
            projected = self.forward(self._direction)
            curvature = _squared_norm(projected)
            if self._gamma == 0 or curvature == 0:
                break  # solved; ASTRA would divide zero by zero
            step = self._gamma / curvature
            image += step * self._direction
            self._residual -= step * projected
            gradient = self.clip(self.adjoint(self._residual))
            before, self._gamma = self._gamma, _squared_norm(gradient)
            self._direction *= self._gamma / before
            self._direction += gradient
        if self.name == "CGLS_CUDA":
            self._left = sinogram.copy(), image.copy()

    def _was_changed(self, sinogram: Array, image: Array) -> bool:
        return self.cuda and not all(map(np.array_equal, self._left, (sinogram, image)))
