"""Algorithms that use all views at once."""

from __future__ import annotations

import math

import numpy as np

from fastel._checks import Array
from fastel._jit import serial
from fastel.compat.astra._config import Config
from fastel.compat.astra._method import Method, masked
from fastel.compat.astra._system import StoredSystem

_SMALL_SYSTEM = 2**22  # rays times the image's longer side


def _reciprocal(values: Array) -> Array:
    """One over each value, or zero where ASTRA takes the value for zero."""
    return np.divide(1, values, out=np.zeros_like(values), where=np.abs(values) > 1e-7)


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
        if masks != self._masks or self.system.kind == "sparse_matrix":
            lengths = self.forward(np.ones(self.system.volume.shape, np.float32))
            coverage = self.adjoint(np.ones(self.system.scan.shape, np.float32))
            if (
                self.system.kind != "sparse_matrix"
            ):  # rounding leaves this on pixels that no ray meets
                coverage[coverage < 2e-6 * self.system.volume.pixel[0]] = 0
            self._weights, self._masks = (_reciprocal(lengths), _reciprocal(coverage)), masks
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
            image *= by_pixel * self.adjoint(sinogram * _reciprocal(self.forward(image)))


@serial
def _running_sum(values: Array) -> float:
    total = np.float32(0)
    for value in values:
        total += value
    return float(total)


class Cgls(Method):
    """CGLS. As on ASTRA's CPU, it adds to the starting image, and its bounds hold the gradient."""

    _residual: Array | None = None

    def configure(self, config: Config) -> None:
        if not self.cuda:
            self.read_bounds(config)
        # CGLS magnifies rounding, most of all in small systems: one bit can move the 30th iterate
        # by a per cent. They take little time anyway, so they get ASTRA's arithmetic exactly.
        steps = math.prod(self.system.scan.shape) * max(self.system.volume.shape)
        if self.system.kind.startswith("line") and steps <= _SMALL_SYSTEM:
            self.system = StoredSystem(self.system)

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        if self._residual is None or (self.cuda and self._was_changed(sinogram, image)):
            self._residual = sinogram - self.forward(image) if self.cuda else sinogram.copy()
            self._direction = self.clip(self.adjoint(self._residual))
            self._gamma = self._squared_norm(self._direction)
        for _ in range(iterations):
            projected = self.forward(self._direction)
            curvature = self._squared_norm(projected)
            if self._gamma == 0 or curvature == 0:
                break  # solved; ASTRA would divide zero by zero
            step = self._gamma / curvature
            image += step * self._direction
            self._residual -= step * projected
            gradient = self.clip(self.adjoint(self._residual))
            before, self._gamma = self._gamma, self._squared_norm(gradient)
            self._direction *= np.float32(1 / before) * self._gamma
            self._direction += gradient
        if self.cuda:
            self._left = sinogram.copy(), image.copy()

    def _was_changed(self, sinogram: Array, image: Array) -> bool:
        return not all(map(np.array_equal, self._left, (sinogram, image)))

    def _squared_norm(self, values: Array) -> float:
        squares = np.square(values).reshape(-1)
        # ASTRA sums in float32, term by term. That slows its convergence enough to move the 30th
        # iterate by a few per cent, so its numbers need its sum.
        return float(squares.sum(dtype=np.float64)) if self.cuda else _running_sum(squares)
