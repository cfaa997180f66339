"""The ramp filter of filtered back-projection."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._projectors.protocol import Window
from fastel._runtime.threads import each

_CACHED_VALUES = 2**18  # what a task holds of padded views, so that each step finds them in cache


def _response(length: int, window: Window) -> Array:
    """The gain at each frequency of a complex transform."""
    from scipy import fft

    # The ramp is sampled in space: sampling it in frequency would shift the image's level.
    lag = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(lag % 2, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0.25 * (lag == 0))
    return (fft.rfft(taps).real * window(fft.rfftfreq(length)))[..., lag]


def filtered(data: Array, weights: Array, window: Window, margin: int) -> Array:
    """Weighted and ramp-filtered views, on a detector ``margin`` bins wider at each end.

    The filter is real, so two views share one complex transform, which takes half the time.
    """
    from scipy import fft

    slices, n_views, bins = data.shape
    tail = bins // 3
    start = max(margin, tail)
    length = fft.next_fast_len(2 * (bins + start), real=True)
    fade = (np.cos(np.pi / 2 * np.arange(1, tail + 1) / (tail + 1)) ** 2).astype(data.dtype)
    response = np.repeat(_response(length, window).astype(data.dtype), 2, axis=-1)
    result = np.empty((slices, n_views, bins + 2 * margin), data.dtype)
    pairs = -(-_CACHED_VALUES // (2 * slices * length))

    def filter_from(first: int) -> None:
        chosen = slice(first, first + 2 * pairs)
        views, out = data[:, chosen] * weights[..., chosen, :], result[:, chosen]
        shape = (slices, (views.shape[1] + 1) // 2, length)
        padded = np.zeros(shape, np.result_type(data.dtype, np.complex64))
        for part, half in ((padded.real, views[:, ::2]), (padded.imag, views[:, 1::2])):
            rows = part[:, : half.shape[1]]
            rows[..., start - tail : start] = half[..., :1] * fade[::-1]
            rows[..., start : start + bins] = half
            rows[..., start + bins : start + bins + tail] = half[..., -1:] * fade
        spectrum = fft.fft(padded, overwrite_x=True)
        spectrum.view(data.dtype)[...] *= response
        kept = fft.ifft(spectrum, overwrite_x=True)[..., start - margin : start + bins + margin]
        out[:, ::2], out[:, 1::2] = kept.real, kept.imag[:, : views.shape[1] // 2]

    each(filter_from, range(0, n_views, 2 * pairs))
    return result
