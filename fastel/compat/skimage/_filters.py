"""The filters of ``iradon``."""

from __future__ import annotations

import functools
import math

import numpy as np

from fastel._checks import Array

FILTERS = ("ramp", "shepp-logan", "cosine", "hamming", "hann", None)


def _impulse_response(period: int, name: str | None) -> Array:
    """One period of the filter in detector space."""
    lag = np.minimum(np.arange(period), period - np.arange(period))
    if name is None:
        return (lag == 0).astype(np.float64)
    ramp = np.where(lag % 2, -2 / (np.pi * np.maximum(lag, 1)) ** 2, 0.0)
    ramp[0] = 0.5
    frequency = np.fft.fftfreq(period)
    window = {
        "ramp": 1.0,
        "shepp-logan": np.sinc(frequency),
        "cosine": np.cos(np.pi * frequency),
        "hamming": np.roll(np.hamming(period), period // 2),
        "hann": np.roll(np.hanning(period), period // 2),
    }[name]
    return np.fft.ifft(np.fft.fft(ramp).real * window).real


@functools.lru_cache(maxsize=8)
def _spectrum(bins: int, width: int, name: str | None, first: int, count: int) -> Array:
    """The filter for the shortest quick FFT that gives the wanted outputs without wrapping."""
    period = max(64, 1 << (2 * width - 1).bit_length())
    needed = bins + count - 1
    unit = 2 ** max(1, math.ceil(math.log2(needed)) - 4)
    length = min(m * unit for m in (8, 9, 10, 12, 15, 16) if m * unit >= needed)
    lags = np.arange(1 - bins, count)
    kernel = np.zeros(length)
    kernel[lags] = _impulse_response(period, name)[(lags + first + bins // 2) % period]
    return np.fft.rfft(kernel)


def filtered(views: Array, width: int, name: str | None, first: int, count: int) -> Array:
    """Filter rows as if centred on ``width`` bins; return ``count`` from ``first`` off the axis."""
    bins = views.shape[1]
    if name is None and np.isfinite(views).all():
        before = -first - bins // 2
        padded = np.pad(views, ((0, 0), (max(before, 0), max(count - before - bins, 0))))
        return padded[:, max(-before, 0) :][:, :count]
    spectrum = _spectrum(bins, width, name, first, count)
    transform = np.fft.rfft(views, 2 * (len(spectrum) - 1))
    transform *= spectrum
    return np.fft.irfft(transform)[:, :count]
