"""The frequency responses of ASTRA's FBP filters, as measured from its output."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from fastel._checks import Array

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
