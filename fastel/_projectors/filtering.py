"""The ramp filter of filtered back-projection."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._jit import thread_count
from fastel._projectors.system import Window


def filtered(data: Array, weights: Array, window: Window, margin: int) -> Array:
    """Weighted and ramp-filtered views, on a detector ``margin`` bins wider at each end."""
    from scipy import fft

    bins = data.shape[-1]
    tail = bins // 3
    length = fft.next_fast_len(2 * (bins + max(margin, tail)), real=True)
    start = max(margin, tail)
    padded = np.zeros((*data.shape[:-1], length), data.dtype)
    views = np.multiply(data, weights, out=padded[..., start : start + bins])
    fade = (np.cos(np.pi / 2 * np.arange(1, tail + 1) / (tail + 1)) ** 2).astype(data.dtype)
    padded[..., start - tail : start] = views[..., :1] * fade[::-1]
    padded[..., start + bins : start + bins + tail] = views[..., -1:] * fade
    # The ramp is sampled in space: sampling it in frequency would shift the image's level.
    lag = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(lag % 2, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0.25 * (lag == 0))
    response = (fft.rfft(taps).real * window(fft.rfftfreq(length))).astype(data.dtype)
    spectrum = fft.rfft(padded, workers=thread_count())
    spectrum *= response
    result = fft.irfft(spectrum, length, workers=thread_count(), overwrite_x=True)
    return np.ascontiguousarray(result[..., start - margin : start + bins + margin])
