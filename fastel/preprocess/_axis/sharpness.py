"""The axis at which an image is sharpest, for the interior scans whose symmetry hardly shows.

In half a turn a wrong axis draws each point out into an arc. That keeps the power of the image's
gradient but spreads it, so the ratio of the gradient's mean to its root mean square rises.
"""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import CircularScan
from fastel._runtime.threads import each
from fastel._solvers.fbp import fbp
from fastel.preprocess._frames import bin_pixels
from fastel.preprocess._stripes import remove_stripes

_BINS = 160
_TRIALS = 17
_BLUR = 1.5  # coarse pixels, against the noise
_CLEAR = 0.015  # the relative depth of a minimum that noise alone does not reach


def sharpest(sinogram: Array, geometry: CircularScan, reach: float) -> float | None:
    """The best axis within `reach` bins of the geometry's; None if none stands out."""
    from scipy.ndimage import gaussian_filter1d, gaussian_gradient_magnitude

    factor = -(-geometry.n_detectors // _BINS)
    data = bin_pixels(remove_stripes(sinogram), factor)
    data = data - data[:, [0, -1]].mean(axis=1, keepdims=True)  # which would draw a rim
    x = np.linspace(-1, 1, data.shape[1])
    radius = np.hypot(x, x[:, None])
    # Truncation spoils the rim, and what is left of the stripes the middle.
    weights = np.clip((0.9 - radius) / 0.3, 0, 1) * np.clip(radius / 0.1, 0, 1)

    def spread(center: float) -> float:
        image = fbp(data, geometry._with(center=center)._binned(factor))
        slopes = gaussian_gradient_magnitude(image, _BLUR)
        power = np.average(slopes**2, weights=weights) + 1e-30
        return float(np.average(slopes, weights=weights) / np.sqrt(power))

    centers = geometry.center + np.linspace(-reach, reach, _TRIALS)
    spreads = gaussian_filter1d(np.array(each(spread, centers)), 0.7, mode="nearest")
    best = int(spreads.argmin())
    if min(spreads[: best + 1].max(), spreads[best:].max()) <= (1 + _CLEAR) * spreads[best]:
        return None
    left, middle, right = spreads[best - 1 : best + 2]
    vertex = (left - right) / (2 * (left - 2 * middle + right))
    return float(centers[best] + vertex * (centers[1] - centers[0]))
