"""The system of a SPECT scan."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from fastel._checks import Array
from fastel._projectors.linear import pixel_width, system_of
from fastel._projectors.planar import Planar
from fastel._projectors.projector import Projector
from fastel._projectors.protocol import Analytic, Apodiser, Batching
from fastel._projectors.response import Response, blur_gain
from fastel._projectors.spect.sweeps import Camera, Sweeps, interleaved
from fastel._runtime.simd import lanes

_CHANG_VIEWS = 16  # the mean transmission is smooth in angle


@dataclass(eq=False)
class Spect(Analytic):
    """Attenuated and blurred parallel rays.

    ``plain`` is one slice's system without either, and ``mu`` the `interleaved` attenuation per
    pixel, which is empty if there is none. Subsets share it.
    """

    plain: Planar
    camera: Camera
    image_shape: tuple[int, ...]
    pixel_size: float
    mu: Array

    def __post_init__(self) -> None:
        self.dtype = self.plain.dtype
        self.data_shape = (*self.image_shape[:-2], *self.plain.data_shape)
        if np.isfinite(self.camera.slice_spacing):
            self.slice_spacing = self.camera.slice_spacing

    @classmethod
    def of(
        cls,
        plain: Projector,
        camera: Camera,
        image_shape: tuple[int, ...],
        attenuation: Array | None,
    ) -> Spect:
        """The system with a map that is per unit of the pixel size, for one slice or for all."""
        size, mu = pixel_width(plain), np.empty((0, 0, 0, 0), plain.dtype)
        if attenuation is not None:
            planes = (attenuation * size).astype(plain.dtype)
            if planes.ndim == 2:  # one group serves them all
                planes = np.broadcast_to(planes, (lanes(plain.dtype), *planes.shape))
            mu = interleaved(planes)
        return cls(cast(Planar, system_of(plain)), camera, image_shape, size, mu)

    def forward(self, images: Array) -> Array:
        return self._sweeps.forward(images, self.mu, self.pixel_size)

    def adjoint(self, data: Array) -> Array:
        return self._sweeps.adjoint(data, self.mu, self.pixel_size)

    def subset(self, views: Array) -> Spect:
        return replace(self, plain=self.plain.subset(views), camera=self.camera.subset(views))

    @functools.cached_property
    def response(self) -> Response:
        plain, passed = self.plain.response, self._transmission
        blur, spacing = self.blur, self.camera.slice_spacing

        def spectrum(in_plane: Array, axial: Array | float) -> Array:
            frequency = np.hypot(in_plane, axial / spacing)
            return plain.spectrum(in_plane, 0.0) * blur_gain(frequency, blur)

        # Deep voxels are the many, and the slowest to converge.
        diagonal = plain.diagonal * float(np.quantile(passed[passed > 0], 0.1)) ** 2
        return Response(diagonal, spectrum, 1.0, blur)

    @property
    def blur(self) -> float:
        return self.camera.intercept + self.camera.slope * float(self.camera.radii.mean())

    @property
    def directions(self) -> Array | None:
        return self.plain.directions

    def fbp(self, data: Array, window: Apodiser) -> Array:
        return self.plain.fbp(data, window) / self._transmission

    def first_image(self, data: Array, window: Apodiser) -> Array:
        return self.plain.first_image(data, window) / self._transmission

    @property
    def batching(self) -> Batching:
        return Batching(lanes(self.dtype))

    @functools.cached_property
    def _sweeps(self) -> Sweeps:
        return Sweeps(self.camera, self.plain.image_shape, self.dtype)

    @functools.cached_property
    def _transmission(self) -> Array:
        """The mean share of each voxel's photons that leave the body: Chang's correction."""
        if not self.mu.size:
            return np.ones((1, 1, 1), self.dtype)
        order = np.argsort(self.camera.angles % (2 * np.pi), kind="stable")
        views = order[:: max(len(order) // _CHANG_VIEWS, 1)]
        # A sharp camera so wide that no voxel leaves it.
        wide = 2 * max(self.plain.image_shape) + 4
        camera = replace(
            self.camera.subset(views), bins=wide, center=wide / 2, slope=0.0, intercept=0.0
        )
        ones = np.ones((self.stack_shape()[0], len(views), wide), self.dtype)
        sweeps = Sweeps(camera, self.plain.image_shape, self.dtype)
        return sweeps.adjoint(ones, self.mu, 1 / len(views))
