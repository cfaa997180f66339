"""A finished slice against its data."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._pipeline.checks.coarse import BLUR, Circular, Coarse, rms
from fastel._pipeline.checks.diagnosis import BAD, BINS, FEWEST_BINS
from fastel._pipeline.detector import field_width
from fastel._pipeline.request import Request
from fastel._projectors import Projector
from fastel._solvers.fbp import fbp
from fastel._spelling import option

_PIXEL_BLUR = 0.2  # the variance that coarse pixels add to a projection, in coarse bins squared
_CUT = 0.1  # of the image: more is no mere unevenness of the air


def review(request: Request, sinogram: Array, geometry: Circular, image: Array) -> None:
    """Report what the image leaves unexplained, and how much of it the bound at zero cut away."""
    from scipy.ndimage import gaussian_filter1d

    if min(geometry.n_detectors, len(image)) < FEWEST_BINS:
        return
    coarse = Coarse.of(sinogram[None], geometry, BINS)
    small = _shrunk(image, coarse.factor)
    A = Projector(coarse.geometry, len(small))
    blur = np.sqrt(BLUR**2 - _PIXEL_BLUR * (coarse.factor > 1))
    data = coarse.data[0]
    residual = data - gaussian_filter1d(A.forward(small), blur, mode="nearest")
    signal = rms(data) + 1e-30
    cut = _cut(small, fbp(residual, A, filter="hann"))
    misfit = np.sqrt(max(rms(residual) ** 2 - coarse.noise**2, 0)) / signal
    whole = not coarse.truncated and len(image) >= field_width(geometry)
    report, options = request.report, request.options
    bounded = options.method == "auto" and image.min() >= 0
    if bounded:
        report.measured["cut"] = round(cut, 4)
        report.facts["bound"] = f"it cuts away {cut:.1%} of the image"
    if whole:
        report.measured["residual"] = round(float(misfit), 4)
        report.facts["residual"] = f"{misfit:.1%} of the data, beyond their noise"
    if bounded and cut > _CUT:
        report.doubted.append(
            f"the bound at zero cuts away {cut:.0%} of the image, so features may be lost: give "
            f"{option('allow_negative', True)}, or check {option('data')}"
        )
    elif whole and misfit > 2 * BAD and rms(residual) > 3 * coarse.noise and not report.doubted:
        report.doubted.append(
            f"the image leaves {misfit:.0%} of the data unexplained: it is too smooth or "
            f"unfinished; lower {option('alpha')}, or raise {option('sharpness')} or "
            f"{option('iterations')}"
        )


def _cut(image: Array, missing: Array) -> float:
    """What the data ask for below the image's zeros, beyond noise, as a share of both together."""
    x = np.arange(len(image)) - (len(image) - 1) / 2
    field = np.hypot(x, x[:, None]) < len(image) / 2 - 2
    noise = 1.5 * np.median(np.abs(missing[field] - np.median(missing[field])))
    below = np.minimum(image + missing + 3 * noise, 0)[field]
    return rms(below) / (float(np.hypot(rms(below), rms(image[field]))) + 1e-30)


def _shrunk(image: Array, factor: int) -> Array:
    """A square image on pixels `factor` times as wide, about the same middle."""
    side = len(image)
    count = -(-side // factor)
    edges = (np.arange(count + 1) - count / 2) * factor + side / 2
    shares = np.diff(np.clip(edges[:, None] - np.arange(side), 0, 1), axis=0) / factor
    return shares.astype(image.dtype) @ image @ shares.T.astype(image.dtype)
