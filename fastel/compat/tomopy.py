"""fastel as an algorithm for ``tomopy.recon``. TomoPy itself is not imported."""

from __future__ import annotations

from collections.abc import Mapping
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

import fastel
from fastel import _checks, _methods
from fastel._checks import Array

__all__ = ["algorithm"]


def algorithm(
    tomo: Array, center: ArrayLike | None, recon: Array, theta: ArrayLike, **kwargs: object
) -> None:
    """Fill ``recon``, for ``tomopy.recon(tomo, theta, algorithm=algorithm, options={...})``.

    Parameters
    ----------
    tomo : ndarray, shape (slices, views, detectors)
        Line integrals, in sinogram order.
    center : array_like, shape (slices,)
        The axis as TomoPy counts, from the detector's edge: its middle is ``detectors / 2``.
    recon : ndarray, shape (slices, num_gridx, num_gridy)
        Overwritten with the result. Unless it is uniform, which is TomoPy's default, an iterative
        method starts from it. An error leaves it as it was.
    theta : array_like, shape (views,)
        Angles in radians.
    **kwargs
        TomoPy's ``num_gridx`` and ``num_gridy``, and options, by themselves or in the dictionary
        ``options``: ``method`` ("reconstruct", the default, "fbp", "cgls", "mlem" or
        "lagged_diffusivity"), the projector's ``kernel``, ``num_iter``, and the method's keywords.

    Examples
    --------
    As TomoPy calls it:

    >>> import numpy as np, fastel
    >>> from fastel.compat.tomopy import algorithm
    >>> theta = np.deg2rad(np.arange(180))
    >>> square = np.pad(np.ones((16, 16)), 8)
    >>> tomo = fastel.Projector(fastel.ParallelBeam(theta, 32)).forward([square])
    >>> recon = np.zeros((1, 32, 32), np.float32)
    >>> algorithm(tomo, [16.0], recon, theta, method="fbp")
    >>> round(float(recon[0, 16, 16]), 1)
    1.0
    """
    tomo, nested = np.asarray(tomo), cast(Mapping[str, object], kwargs.pop("options", None) or {})
    options = {**nested, **kwargs}
    if tomo.ndim != 3 or recon.ndim != 3:
        raise ValueError(f"tomo and recon must be 3D, but have shapes {tomo.shape}, {recon.shape}")
    grid = options.pop("num_gridx", recon.shape[1]), options.pop("num_gridy", recon.shape[2])
    if recon.shape != (len(tomo), *grid):
        raise ValueError(f"recon has shape {recon.shape}, but must have {(len(tomo), *grid)}")
    method = _methods.named(options.pop("method", "reconstruct"))
    kernel = str(options.pop("kernel", "linear"))
    if "num_iter" in options:
        if method.steps is None:
            raise ValueError(f"num_iter does not apply to the method {method.name!r}")
        options[method.steps] = options.pop("num_iter")
    center = tomo.shape[2] / 2 if center is None else center
    centers = _checks.broadcast("center", _checks.real_array("center", center), (len(tomo),))

    solve, images = getattr(fastel, method.name), np.empty_like(recon)
    for value in np.unique(centers):
        chosen = centers == value
        geometry = fastel.ParallelBeam(theta, tomo.shape[2], center=value - 0.5)
        A = fastel.Projector(geometry, images.shape[1:], kernel=kernel)
        if method.name == "fbp":
            images[chosen] = solve(tomo[chosen], A, **options)
        else:
            start = {"initial": recon[chosen]} if np.ptp(recon[chosen]) > 0 else {}
            images[chosen] = solve(tomo[chosen], A, **start | options).image
    recon[...] = images
