"""Filtered back-projection."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._projectors import Apodiser, System, SystemLike
from fastel._projectors.protocol import Analytic
from fastel._solvers.driver import batch_size
from fastel._solvers.problem import Problem

WINDOWS: dict[str, Apodiser] = {
    "ramp": np.ones_like,
    "ram-lak": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}


def fbp(sinogram: ArrayLike, A: SystemLike, *, filter: str = "ramp") -> Array:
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

    References
    ----------
    Kak and Slaney, Principles of Computerized Tomographic Imaging (1988), chapter 3. Parker, Med.
    Phys. 9 (1982) 254. Feldkamp, Davis and Kress, J. Opt. Soc. Am. A 1 (1984) 612.

    Examples
    --------
    >>> import fastel
    >>> case = fastel.simulate.ct_case(64, views=40)
    >>> image = fastel.fbp(case.sinogram, case.projector, filter="hann")
    >>> fastel.simulate.rmse(image, case.area_truth) < 0.3
    True
    """
    check(filter=filter)
    window, problem = WINDOWS[filter], Problem.of("sinogram", sinogram, A)
    A, size = analytic(problem.A), batch_size(problem)
    if size >= problem.count and not A.block_bytes(problem.count):
        return np.ascontiguousarray(A.fbp(problem.data, window)).reshape(problem.image_shape)
    images = np.empty(problem.stack_shape, A.dtype)
    for start in range(A.fbp_in_blocks(problem.data, window, images), problem.count, size):
        images[start : start + size] = A.fbp(problem.data[start : start + size], window)
    return images.reshape(problem.image_shape)


def check(*, filter: str) -> None:
    """Refuse keywords that are wrong whatever the data."""
    _checks.choice("filter", filter, WINDOWS)


def analytic(A: System) -> Analytic:
    """The system, if it has a filtered back-projection."""
    if not isinstance(A, Analytic):
        raise ValueError(
            "fbp needs the geometry of a scan, which this operator does not have: "
            "use reconstruct or cgls"
        )
    return A
