"""FBP and FDK with ASTRA's filters and scale."""

from __future__ import annotations

from functools import partial

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import FanVectors
from fastel._projectors.cone.views import unit
from fastel._projectors.planar.lines import Grid
from fastel._projectors.planar.redundancy import ray_weights
from fastel._projectors.planar.system import Planar
from fastel._runtime.threads import thread_count
from fastel.compat.astra import _filters
from fastel.compat.astra._config import Config
from fastel.compat.astra._geometries import Scan
from fastel.compat.astra._method import Method
from fastel.compat.astra._models import Model
from fastel.compat.astra.log import AstraError

_BLOCK = 2**20  # the values that are filtered at once, as their spectra take far more room


class Fbp(Method):
    """FBP or FDK. Unlike ASTRA's on the CPU, it also takes vector and fan geometries."""

    pixel_mask_option = ray_mask_option = None

    def configure(self, config: Config) -> None:
        if self.model.kind == "sparse_matrix":
            raise config.error("a 'sparse_matrix' geometry has no filter")
        if self.ndim == 3:
            _check_orbit(self.model.scan)
        # Older scripts give these beside the ids, and not among the options.
        for name in ("FilterType", "FilterD", "FilterParameter", "FilterSinogramId"):
            if name in config.fields and name not in config.options:
                config.options[name] = config.fields.pop(name)
        self.length = _filters.padded_length(self.model.scan.shape[-1])
        name = str(config.options.pop("FilterType", "ram-lak")).lower()
        if name not in _filters.NAMES:
            raise config.error(
                f"FilterType must be one of {', '.join(_filters.NAMES)}, not {name!r}"
            )
        read = self._custom_response if name in _filters.CUSTOM else self._named_response
        self.response = read(config, name)
        # A GPU weights a fan as a full turn unless told otherwise. ASTRA's CPU has no rule to keep.
        self.short_scan = self.model.scan.divergent and (config.flag("ShortScan") or not self.cuda)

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
        if (number := config.optional_id("FilterSinogramId")) is None:
            raise config.error(f"the filter {name!r} needs FilterSinogramId")
        table = self.store.array(number, 2).astype(np.float64)
        rows = self.model.scan.shape[-2] if name.endswith("sinogram") else 1
        columns = table.shape[1] if name.startswith("r") else self.length // 2 + 1
        if table.shape != (rows, columns):
            raise config.error(
                f"the filter {name!r} must have shape {(rows, columns)}, not {table.shape}"
            )
        return _filters.custom_response(name, self.length, table)

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        image[...] = _reconstruct(self.model, sinogram, self.response, self.short_scan)


def plain_fdk(model: Model, data: Array) -> Array:
    """FDK with no options."""
    _check_orbit(model.scan)
    ramp = _filters.named_response("ram-lak", _filters.padded_length(data.shape[-1]), 1.0, 0.0)
    return _reconstruct(model, data, ramp, short_scan=False)


def _check_orbit(scan: Scan) -> None:
    if not scan.divergent:
        raise AstraError(f"FDK needs a cone beam, not a {scan.kind!r} geometry")
    source, _, u, v = scan.vectors().swapaxes(0, 1)
    moves = np.diff(source, axis=0)
    along_u, along_v = (abs(np.sum(moves * unit(step[1:]), axis=1)).sum() for step in (u, v))
    if along_v > along_u:
        raise AstraError("FDK filters the detector's rows, but the source moves along its columns")


def _reconstruct(model: Model, data: Array, response: Array, short_scan: bool) -> Array:
    scan, views = model.scan, data.shape[-2]
    if not scan.divergent:
        width, height = model.volume.pixel
        return model.adjoint(_filtered(data, response * (np.pi / (2 * views * width * height))))
    vectors = scan.vectors()
    flat = _mid_plane(vectors)
    weights = _fan_weights(flat, data.shape[-1], short_scan).astype(np.float32)
    response = np.broadcast_to(response / 2, (views, response.shape[-1]))
    filtered, at_once = np.empty(data.shape, np.float32), _BLOCK * views // data.size + 1
    for start in range(0, views, at_once):
        part = slice(start, start + at_once)
        block = data[..., part, :] * weights[part]
        if data.ndim == 3:
            block *= _slope_cosines(vectors, part, data.shape)
        filtered[..., part, :] = _filtered(block, response[part])
    return model.weighted_backprojection(filtered)


def _filtered(data: Array, response: Array) -> Array:
    length = 2 * (response.shape[-1] - 1)
    if data.size < _BLOCK // 16:  # NumPy's has less overhead, and SciPy's has threads
        forward, inverse = np.fft.rfft, np.fft.irfft
    else:
        from scipy import fft

        forward, inverse = (partial(f, workers=thread_count()) for f in (fft.rfft, fft.irfft))
    spectrum = forward(data, length)
    spectrum *= response.astype(spectrum.dtype)
    return inverse(spectrum, length)[..., : data.shape[-1]]


def _axis(vectors: Array) -> Array:
    """The direction of the rotation axis: that of the detector's columns, on average."""
    return unit(vectors[:, 3].sum(axis=0))


def _mid_plane(vectors: Array) -> Array:
    """The fan beam that a scan shows when seen along its axis, as complex numbers."""
    if vectors.shape[2] == 3:
        vectors = vectors[:, :3] @ np.linalg.svd(_axis(vectors)[None])[2][1:].T
    return vectors.view(complex)[..., 0]


def _fan_weights(flat: Array, bins: int, short_scan: bool) -> Array:
    """What each ray stands for: its view's angle, times how far it runs to pass the axis."""
    if short_scan:
        geometry = FanVectors(flat.view(float), bins)
        return ray_weights(Planar(geometry, Grid((1, 1), 1.0), "linear", np.dtype(np.float32)))
    source, middle, step = flat.T[:, :, None]
    rays = middle + (np.arange(bins) - (bins - 1) / 2) * step - source
    return np.pi / len(flat) * -(source.conj() * rays).real / np.abs(rays)


def _slope_cosines(vectors: Array, part: slice, shape: tuple[int, ...]) -> Array:
    """For some views, the cosine of the angle between each ray and the plane of the orbit."""
    source, middle, u, v = vectors[part].swapaxes(0, 1)
    rows, columns = (np.arange(count) - (count - 1) / 2 for count in shape[::2])
    starts = (middle - source + rows[:, None, None] * v).astype(np.float32)
    steps = (u[:, None] * columns[:, None]).astype(np.float32)
    axis = _axis(vectors).astype(np.float32)
    squares = sum(np.square(starts[..., None, k] + steps[..., k]) for k in range(3))
    return np.sqrt(1 - np.square((starts @ axis)[..., None] + steps @ axis) / squares)
