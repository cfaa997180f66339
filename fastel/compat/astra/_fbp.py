"""FBP and FDK with ASTRA's filters and scale."""

from __future__ import annotations

import functools
from collections.abc import Callable
from functools import partial

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import FanVectors
from fastel._projectors.cone.views import unit
from fastel._projectors.fbp import ray_weights
from fastel._projectors.grid import Grid
from fastel._projectors.planar import Planar
from fastel._runtime.threads import thread_count
from fastel.compat.astra._config import Config, ProjGeom
from fastel.compat.astra._method import Algorithm
from fastel.compat.astra._projectors import ProjectorModel
from fastel.compat.astra.log import AstraError

_BLOCK = 2**20  # the values that are filtered at once, as their spectra take far more room


class Fbp(Algorithm):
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
        self.length = padded_length(self.model.scan.shape[-1])
        name = str(config.options.pop("FilterType", "ram-lak")).lower()
        if name not in NAMES:
            raise config.error(f"FilterType must be one of {', '.join(NAMES)}, not {name!r}")
        read = self._custom_response if name in CUSTOM else self._named_response
        self.response = read(config, name)
        # A GPU weights a fan as a full turn unless told otherwise. ASTRA's CPU has no rule to keep.
        self.short_scan = self.model.scan.divergent and (config.flag("ShortScan") or not self.cuda)

    def _named_response(self, config: Config, name: str) -> Array:
        cutoff = 1.0 if name == "none" else config.number("FilterD", 1.0)
        if cutoff <= 0:
            raise config.error(f"FilterD must be positive, not {cutoff:g}")
        parameter = default = DEFAULT_PARAMETER.get(name, 0.0)
        if name in DEFAULT_PARAMETER:
            parameter = config.number("FilterParameter", default)
        return named_response(name, self.length, cutoff, default if parameter < 0 else parameter)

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
        return custom_response(name, self.length, table)

    def iterate(self, sinogram: Array, image: Array, iterations: int) -> None:
        image[...] = _reconstruct(self.model, sinogram, self.response, self.short_scan)


def plain_fdk(model: ProjectorModel, data: Array) -> Array:
    """FDK with no options."""
    _check_orbit(model.scan)
    ramp = named_response("ram-lak", padded_length(data.shape[-1]), 1.0, 0.0)
    return _reconstruct(model, data, ramp, short_scan=False)


def _check_orbit(scan: ProjGeom) -> None:
    if not scan.divergent:
        raise AstraError(f"FDK needs a cone beam, not a {scan.kind!r} geometry")
    source, _, u, v = scan.vectors().swapaxes(0, 1)
    moves = np.diff(source, axis=0)
    along_u, along_v = (abs(np.sum(moves * unit(step[1:]), axis=1)).sum() for step in (u, v))
    if along_v > along_u:
        raise AstraError("FDK filters the detector's rows, but the source moves along its columns")


def _reconstruct(model: ProjectorModel, data: Array, response: Array, short_scan: bool) -> Array:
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


# The frequency responses of ASTRA's FBP filters, as measured from its output.


CUSTOM = ("projection", "sinogram", "rprojection", "rsinogram")
DEFAULT_PARAMETER = {"tukey": 0.5, "gaussian": 0.4, "blackman": 0.16, "kaiser": 3.0}

# Functions of the frequency as a fraction of the cut-off.
_ROLL_OFFS: dict[str, Callable[[Array], Array]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}


def _cosines(x: Array, *coefficients: float) -> Array:
    terms = [(-1) ** k * a * np.cos(2 * np.pi * k * x) for k, a in enumerate(coefficients)]
    return np.sum(terms, axis=0)


def _tukey(x: Array, alpha: float) -> Array:
    x = 2 * x * (len(x) - 1) / len(x)
    with np.errstate(divide="ignore", invalid="ignore"):
        flank = 0.5 + 0.5 * np.cos(np.pi * (x - alpha) / (1 - alpha))
    return np.where(np.abs(x - 1) <= alpha, 1.0, flank)


def _kaiser(x: Array, alpha: float) -> Array:
    from scipy.special import j0

    return j0(np.pi * alpha * np.sqrt(1 - (2 * x - 1) ** 2)) / j0(np.pi * alpha)


# Functions of the frequency as a fraction of the highest, and of a parameter. Most of them peak
# in the middle of the band and not at zero, unlike the textbook's.
_WINDOWS: dict[str, Callable[[Array, float], Array]] = {
    "tukey": _tukey,
    "lanczos": lambda x, _: np.sinc(2 * x - 1),
    "triangular": lambda x, _: 1 - np.abs(2 * x - 1),
    "gaussian": lambda x, sigma: np.exp(-0.5 * ((2 * x - 1) / sigma) ** 2),
    "barlett-hann": lambda x, _: _cosines(x, 0.62, 0.38) - 0.48 * np.abs(x - 0.5),
    "blackman": lambda x, alpha: _cosines(x / 2, (1 - alpha) / 2, 0.5, alpha / 2),
    "nuttall": lambda x, _: _cosines(x, 0.355768, 0.487396, 0.144232, 0.012604),
    "blackman-harris": lambda x, _: _cosines(x, 0.35875, 0.48829, 0.14128, 0.01168),
    "blackman-nuttall": lambda x, _: _cosines(x, 0.3635819, 0.4891775, 0.1365995, 0.0106411),
    "flat-top": lambda x, _: _cosines(x, 1.0, 1.93, 1.29, 0.388, 0.032),
    "kaiser": _kaiser,
    "parzen": lambda x, _: np.where(x <= 0.5, 1 - 6 * x * x * (1 - x), 2 * (1 - x) ** 3),
}

NAMES = ("none", *_ROLL_OFFS, *_WINDOWS, *CUSTOM)


def padded_length(bins: int) -> int:
    """The length to which views are padded for filtering."""
    return 1 << (2 * bins - 1).bit_length()


@functools.lru_cache(maxsize=16)
def named_response(name: str, length: int, cutoff: float, parameter: float) -> Array:
    """The response of a built-in filter at the frequencies of ``rfft``."""
    x = np.linspace(0, 1, length // 2 + 1)
    if name == "none":
        return np.ones_like(x)
    lag = np.minimum(np.arange(length), length - np.arange(length))
    kernel = -2 * (lag % 2) / (np.pi * np.maximum(lag, 1)) ** 2
    kernel[0] = 0.5
    window = _ROLL_OFFS[name](x / cutoff) if name in _ROLL_OFFS else _WINDOWS[name](x, parameter)
    window[0] = 1
    return np.where(x <= cutoff, np.fft.rfft(kernel).real * window, 0)


def custom_response(name: str, length: int, table: Array) -> Array:
    """The responses of a user's filters, given by frequency or, for the ``r`` names, by lag."""
    if not name.startswith("r"):
        return table
    kernel = np.zeros((len(table), length))
    used = min(table.shape[1], length)
    first = (table.shape[1] - used) // 2
    lags = np.arange(first, first + used) - table.shape[1] // 2
    kernel[:, lags] = table[:, first : first + used]
    return np.fft.rfft(kernel)
