"""Filtered back-projection."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._projectors import Setup, Window
from fastel._solvers.inputs import Inputs

WINDOWS: dict[str, Window] = {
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
    A, parts = inputs.A, inputs.parts(inputs.batch())
    if len(parts) == 1:
        return np.ascontiguousarray(A.fbp(inputs.data, window)).reshape(inputs.image_shape)
    images = np.empty(inputs.stack_shape, A.dtype)
    for part in parts:
        images[part] = A.fbp(inputs.data[part], window)
    return images.reshape(inputs.image_shape)
