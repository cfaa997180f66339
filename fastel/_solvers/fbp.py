"""Filtered back-projection."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._jit import thread_count
from fastel._projectors import Projector, Setup
from fastel._projectors.backprojection import Backprojector
from fastel._solvers.inputs import Inputs
from fastel._solvers.redundancy import ray_weights

WINDOWS: dict[str, Callable[[Array], Array]] = {  # of the frequency in cycles per bin
    "ramp": np.ones_like,
    "ram-lak": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}


def fbp(sinogram: ArrayLike, A: Setup, *, filter: str = "ramp") -> Array:
    """Filtered back-projection, in the same units as every other method.

    Views are weighted by the angle that they cover, and rays that are measured twice share their
    weight, so uneven angles, full turns, short fan scans and an offset axis all work. Views that
    are cut off are continued smoothly, which keeps a bright rim away.

    Parameters
    ----------
    sinogram : (views, detectors) or (slices, views, detectors) array_like
    A : Projector, geometry or angles in radians
        Its grid and precision are used; its kernel is not.
    filter : {"ramp", "shepp-logan", "cosine", "hamming", "hann"}
        From the sharpest to the smoothest. "ram-lak" is "ramp".

    Returns
    -------
    (rows, columns) or (slices, rows, columns) ndarray
    """
    window = WINDOWS[_checks.choice("filter", filter, WINDOWS)]
    inputs = Inputs.of("sinogram", sinogram, A)
    back = inputs.A._cached(Backprojector)
    images = np.empty((len(inputs.data), *inputs.A.image_shape), inputs.A.dtype)
    for start in range(0, len(images), inputs.batch()):
        part = slice(start, start + inputs.batch())
        images[part] = back(filtered(inputs.A, inputs.data[part], window, back.margin))
    return images.reshape(inputs.image_shape)


def filtered(A: Projector, data: Array, window: Callable[[Array], Array], margin: int) -> Array:
    """Weighted and ramp-filtered views, on a detector ``margin`` bins wider at each end."""
    from scipy import fft

    bins = data.shape[-1]
    tail = bins // 3
    length = fft.next_fast_len(2 * (bins + max(margin, tail)), real=True)
    start = max(margin, tail)
    padded = np.zeros((*data.shape[:-1], length), data.dtype)
    views = np.multiply(data, A._cached(ray_weights), out=padded[..., start : start + bins])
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
