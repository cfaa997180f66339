"""Filtered backprojection with ASTRA's filters and scale."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._geometry import FanVectors
from fastel._projectors import Projector
from fastel._projectors.backprojection import Backprojector
from fastel._solvers.redundancy import ray_weights
from fastel.compat.astra import _filters
from fastel.compat.astra._config import Config
from fastel.compat.astra._method import Method
from fastel.compat.astra._system import TracedSystem


class Fbp(Method):
    """FBP. Unlike ASTRA's on the CPU, it also takes vector and fan geometries."""

    pixel_mask_option = ray_mask_option = None

    def configure(self, config: Config) -> None:
        if self.system.kind == "sparse_matrix":
            raise config.error("a 'sparse_matrix' geometry has no filter")
        # Older scripts give these beside the ids, and not among the options.
        for name in ("FilterType", "FilterD", "FilterParameter", "FilterSinogramId"):
            if name in config.fields and name not in config.options:
                config.options[name] = config.fields.pop(name)
        self.length = _filters.padded_length(self.system.scan.shape[1])
        name = str(config.options.pop("FilterType", "ram-lak")).lower()
        if name not in _filters.NAMES:
            raise config.error(
                f"FilterType must be one of {', '.join(_filters.NAMES)}, not {name!r}"
            )
        read = self._custom_response if name in _filters.CUSTOM else self._named_response
        self.response = read(config, name)
        # A GPU weights a fan as a full turn unless told otherwise. ASTRA's CPU has no rule to keep.
        self.short_scan = self.system.scan.fan and (config.flag("ShortScan") or not self.cuda)

    def _named_response(self, config: Config, name: str) -> Array:
        cutoff = 1.0 if name == "none" else config.number("FilterD", 1.0)
        if cutoff <= 0:
            raise config.error(f"FilterD must be positive, not {cutoff:g}")
        parameter = default = _filters.DEFAULT_PARAMETER.get(name, 0.0)
        if name in _filters.DEFAULT_PARAMETER:
            parameter = config.number("FilterParameter", default)
        return _filters.named_response(
            name, self.length, cutoff, default if parameter < 0 else parameter
        )

    def _custom_response(self, config: Config, name: str) -> Array:
        if "FilterSinogramId" not in config.options:
            raise config.error(f"the filter {name!r} needs FilterSinogramId")
        table = self.store.array(config.options.pop("FilterSinogramId")).astype(np.float64)
        rows = self.system.scan.shape[0] if name.endswith("sinogram") else 1
        columns = table.shape[1] if name.startswith("r") else self.length // 2 + 1
        if table.shape != (rows, columns):
            raise config.error(
                f"the filter {name!r} must have shape {(rows, columns)}, not {table.shape}"
            )
        return _filters.custom_response(name, self.length, table)

    def _filtered(self, sinogram: Array) -> Array:
        spectrum = np.fft.rfft(sinogram.astype(np.float64), self.length) * self.response
        return np.fft.irfft(spectrum, self.length)[:, : sinogram.shape[1]]

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        system = self.system
        if isinstance(system, TracedSystem) and system.scan.fan:
            back = system.fine._cached(Backprojector)
            views = self._filtered(sinogram * self._fan_weights() / 2).astype(np.float32)
            views = np.pad(views, ((0, 0), (back.margin, back.margin)))
            image[...] = system.coarsened(back(views[None])[0]) / system.sampling[1] ** 2
        else:
            scale = np.pi / (2 * len(sinogram)) / np.prod(system.volume.pixel)
            image[...] = system.adjoint((scale * self._filtered(sinogram)).astype(np.float32))

    def _fan_weights(self) -> Array:
        vectors, (views, bins) = self.system.scan.vectors(), self.system.scan.shape
        if self.short_scan:
            return ray_weights(Projector(FanVectors(vectors, bins)))
        source, middle, step = (
            vectors[:, k, None] + 1j * vectors[:, k + 1, None] for k in (0, 2, 4)
        )
        rays = middle + (np.arange(bins) - (bins - 1) / 2) * step - source
        return np.pi / views * -(source.conj() * rays).real / np.abs(rays)
