"""The linear system behind an ASTRA projector."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastel._checks import Array, fits_memory, native
from fastel._geometry import FanVectors, ParallelVectors
from fastel._projectors import Projector
from fastel.compat.astra import log, matrix
from fastel.compat.astra._config import Config
from fastel.compat.astra._geometries import Scan, Volume
from fastel.compat.astra._rows import Rows
from fastel.compat.astra._strips import Strips
from fastel.compat.astra._thin_rays import ThinRays

# The core's kernel for each projector type, and how the names of its geometries start.
_TYPES = {
    "line": ("siddon", "parallel"),
    "linear": ("linear", "parallel"),
    "strip": ("strip", "parallel"),
    "line_fanflat": ("siddon", "fanflat"),
    "strip_fanflat": ("strip", "fanflat"),
    "cuda": ("linear", ("parallel", "fanflat")),
    "sparse_matrix": ("", "sparse_matrix"),
}


class System:
    """Maps float32 images to sinograms and back."""

    sampling = (1, 1)

    def __init__(self, kind: str, scan: Scan, volume: Volume) -> None:
        self.kind, self.scan, self.volume = kind, scan, volume

    def __str__(self) -> str:
        return f"{self.kind} projector"

    def forward(self, image: Array) -> Array:
        return (self.matrix() @ image.reshape(-1)).reshape(self.scan.shape)

    def adjoint(self, sinogram: Array) -> Array:
        return (self.matrix().T @ sinogram.reshape(-1)).reshape(self.volume.shape)

    def matrix(self) -> Any:
        """The whole system, as CSR."""
        csr = matrix._matrices[self.scan.entries["MatrixID"]].csr
        expected = math.prod(self.scan.shape), math.prod(self.volume.shape)
        if csr.shape != expected:
            raise log.AstraError(f"The matrix has shape {csr.shape}, but must have {expected}")
        return csr

    def rows(self, rays: Any) -> Rows:
        """The equations of the rays that a slice or flat indices choose."""
        return Rows.of(self.matrix()[rays])

    def single_view(self, view: int) -> System:
        """The system of one view alone."""
        raise NotImplementedError


class StoredSystem(System):
    """Another system's matrix, kept. Its products add their terms in ASTRA's order."""

    def __init__(self, system: System) -> None:
        super().__init__(system.kind, system.scan, system.volume)
        self._matrix = system.matrix()

    def matrix(self) -> Any:
        return self._matrix


class TracedSystem(System):
    """A system without a stored matrix. ``sampling`` is rays per bin and points per pixel side."""

    def __init__(
        self, kind: str, scan: Scan, volume: Volume, sampling: tuple[int, int] = (1, 1)
    ) -> None:
        super().__init__(kind, scan, volume)
        if not math.isclose(*volume.pixel, rel_tol=1e-4):
            raise log.NotSupported(
                "A grid of non-square pixels ({:g} by {:g})".format(*volume.pixel)
            )
        self.sampling = sampling
        self.core = self._projector(1, 1)
        self._forward = self._projector(sampling[0], 1) if sampling[0] > 1 else self.core
        self.fine = self._projector(1, sampling[1]) if sampling[1] > 1 else self.core

    def _projector(self, rays: int, points: int) -> Projector:
        vectors = self.scan.vectors()
        vectors[:, 2:4] -= self.volume.centre
        if self.scan.fan:
            vectors[:, :2] -= self.volume.centre
        vectors[:, 4:] /= rays
        kind = FanVectors if self.scan.fan else ParallelVectors
        rows, columns = self.volume.shape
        try:
            geometry = kind(vectors, self.scan.shape[1] * rays)
        except ValueError as error:
            raise log.AstraError(
                f"Configuration error in the projection geometry: {error}"
            ) from None
        shape, pixel = (rows * points, columns * points), self.volume.pixel[0] / points
        return Projector(geometry, shape, pixel, _TYPES[self.kind][0])

    @functools.cached_property
    def _edges(self) -> tuple[Array, Any] | None:
        """The rays whose weights depend on rounding, and ASTRA's rows for them."""
        rays = () if self.kind == "cuda" else self._lister.on_edges()
        if not len(rays):
            return None
        return np.asarray(rays), self._lister.rows(rays).csr(self.core.shape[1])

    @functools.cached_property
    def _lister(self) -> ThinRays | Strips:
        if self.core.kernel == "strip":
            return Strips(self.core)
        return ThinRays(self.scan, self.volume, self.core.kernel == "linear")

    def forward(self, image: Array) -> Array:
        sinogram = self._forward._forward(native(image, np.float32)[None])[0]
        if self.sampling[0] > 1:
            return sinogram.reshape(*self.scan.shape, -1).mean(axis=2)
        if self._edges:
            rays, weights = self._edges
            sinogram.flat[rays] = weights @ image.reshape(-1)
        return sinogram

    def adjoint(self, sinogram: Array) -> Array:
        if self._edges:
            rays, weights = self._edges
            along_edges = (weights.T @ sinogram.flat[rays]).reshape(self.volume.shape)
            sinogram = sinogram.copy()
            sinogram.flat[rays] = 0
        image = self.fine._adjoint(native(sinogram, np.float32)[None])[0]
        return image + along_edges if self._edges else self.coarsened(image)

    def coarsened(self, image: Array) -> Array:
        """An image on the grid of `fine`, summed over each pixel's points."""
        if (points := self.sampling[1]) == 1:
            return image
        return image.reshape(len(image) // points, points, -1, points).sum(axis=(1, 3))

    def matrix(self) -> Any:
        rays, pixels = self.core.shape
        fits_memory("the sparse matrix", 24 * rays * pixels**0.5)
        return self.rows(slice(None)).csr(pixels)

    def rows(self, rays: Any) -> Rows:
        return self._lister.rows(rays)

    def single_view(self, view: int) -> System:
        kind = "fanflat_vec" if self.scan.fan else "parallel_vec"
        vectors = self.scan.vectors()[view : view + 1]
        scan = Scan({"type": kind, "DetectorCount": self.scan.shape[1], "Vectors": vectors})
        return TracedSystem(self.kind, scan, self.volume, self.sampling)


def sampling_options(config: Config, default: tuple[int, int] = (1, 1)) -> tuple[int, int]:
    """Read the options that CUDA projectors and algorithms share."""
    for name in ("GPUindex", "GPUIndex"):
        config.options.pop(name, None)  # the warning about CUDA covers it
    points = config.count("PixelSuperSampling", config.count("VoxelSuperSampling", default[1]))
    return config.count("DetectorSuperSampling", default[0]), points


def build_system(entries: Mapping[str, Any]) -> System:
    """The system that a projector's configuration describes."""
    config = Config("the projector", entries)
    kind = config.field("type")
    if kind not in _TYPES:
        raise log.NotSupported(f"The projector type {kind!r}", f"use one of {', '.join(_TYPES)}")
    scan, volume = Scan(config.field("ProjectionGeometry")), Volume(config.field("VolumeGeometry"))
    if not scan.kind.startswith(_TYPES[kind][1]):
        raise config.error(f"the type {kind!r} does not suit a {scan.kind!r} geometry")
    if kind == "sparse_matrix":
        system = System(kind, scan, volume)
        system.matrix()
    elif kind == "cuda":
        system = TracedSystem(kind, scan, volume, sampling_options(config))
        log._warn_about_cuda()
    else:
        system = TracedSystem(kind, scan, volume)
    config.report_unused()
    return system
