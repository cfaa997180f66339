"""SART with bilinear samples along each ray and a Hamming window on the update."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastel._checks import Array, finite, native, warn
from fastel._runtime.jit import Worker, inline, parallel, split
from fastel.compat._usage import counted

_GOLDEN_STEP = 180 / ((1 + math.sqrt(5)) / 2) ** 2
_HAMMING = 0.46164
# Rays are updated in bands. Bands that are not neighbours share no pixel.
_BAND = 8


def order_angles_golden_ratio(theta: Array) -> Iterator[int]:
    """Order views so that each is about a golden section of 180 degrees from the one before.

    Parameters
    ----------
    theta : ndarray, shape (views,)
        Distinct angles in degrees.

    Yields
    ------
    int
        Each index of ``theta`` once, in the order that `iradon_sart` uses.

    References
    ----------
    .. [1] T. Koehler, "A projection access scheme for iterative reconstruction based on the golden
       section", IEEE Nuclear Science Symposium (2004).

    Examples
    --------
    >>> import numpy as np
    >>> from fastel.compat.skimage import order_angles_golden_ratio
    >>> [int(view) for view in order_angles_golden_ratio(np.arange(0.0, 180, 36))]
    [0, 2, 4, 1, 3]
    """
    indices = list(np.argsort(theta))
    angles = [theta[index] for index in indices]
    target = angles.pop(0)
    yield indices.pop(0)
    while indices:
        target = (target + _GOLDEN_STEP) % 180
        after = bisect.bisect_left(angles, target)
        neighbours = (after % len(angles), after - 1)
        chosen = min(neighbours, key=lambda k: abs(target - angles[k]) % -180)
        del angles[chosen]
        yield indices.pop(chosen)


@counted
def iradon_sart(
    radon_image: Array,
    theta: ArrayLike | None = None,
    image: Array | None = None,
    projection_shifts: ArrayLike | None = None,
    clip: tuple[float, float] | None = None,
    relaxation: float = 0.15,
    dtype: DTypeLike | None = None,
) -> Array:
    """Make one SART pass over all views, as ``skimage.transform.iradon_sart`` does.

    Parameters
    ----------
    radon_image : ndarray, shape (detectors, views)
        The sinogram, with the axis at row ``detectors // 2``.
    theta : array_like, optional
        Angles in degrees; by default spread evenly over [0, 180).
    image : ndarray, shape (detectors, detectors), optional
        The starting point, zero by default. As in scikit-image, it is written to if it has the
        type of the result.
    projection_shifts : array_like, shape (views,), optional
        How far to move each view along the detector, in bins.
    clip : (float, float), optional
        Bounds that the image is held to after each view.
    relaxation : float
        The size of a step. Keep it well below 1.
    dtype : {float32, float64}, optional
        The type of the result; by default that of the sinogram.

    Returns
    -------
    ndarray, shape (detectors, detectors)

    References
    ----------
    .. [1] A. H. Andersen and A. C. Kak, "Simultaneous algebraic reconstruction technique (SART)",
       Ultrasonic Imaging 6, 81 (1984).

    Examples
    --------
    >>> import numpy as np
    >>> from fastel.compat.skimage import iradon_sart, radon
    >>> square = np.pad(np.ones((16, 16)), 8)
    >>> float(iradon_sart(radon(square))[12:20, 12:20].mean().round(1))
    1.0
    """
    if radon_image.ndim != 2:
        raise ValueError("radon_image must be two dimensional")
    dtype = _result_type(radon_image.dtype, dtype)
    size, n_views = radon_image.shape
    if theta is None:
        theta = np.linspace(0, 180, n_views, endpoint=False)
    theta = _per_view("theta", theta, n_views, dtype)
    if image is None:
        image = np.zeros((size, size), dtype)
    elif image.shape != (size, size):
        raise ValueError(
            f"Shape of image ({image.shape}) does not match first dimension "
            f"of radon_image ({(size, size)})"
        )
    elif image.dtype != dtype:
        warn(f"image dtype does not match output dtype: image is cast to {dtype}")
    image = np.asarray(image, dtype)
    if projection_shifts is None:
        projection_shifts = np.zeros(n_views)
    shifts = _per_view("projection_shifts", projection_shifts, n_views, dtype)
    if clip is not None and len(clip) != 2:
        raise ValueError("clip must be a length-2 sequence")
    if not image.flags.writeable:
        raise ValueError("image is read-only, but iradon_sart updates it in place")

    order = list(order_angles_golden_ratio(theta))
    # In the result's precision, since the length of a chord sets its number of samples.
    offsets = np.arange(size, dtype=dtype) + shifts[order, None] - size // 2
    half_chords = np.sqrt(np.maximum(max(size // 2 - 1, 0) ** 2 - offsets * offsets, 0))
    radians = (theta[order].astype(np.float64) / 180 * np.pi).astype(dtype)
    measured = radon_image.astype(dtype, copy=False).T[order]
    rays = [native(values, np.float64) for values in (radians, offsets, half_chords, measured)]

    # The extra row and column take samples on the rim, with weights of about zero.
    work = np.zeros((size + 1, size + 1))
    work[:size, :size] = image
    unbounded = (-math.inf, math.inf)
    if clip is None:
        _sweep(work, rays, float(relaxation), *unbounded)
        image[...] = work[:size, :size]
        return image
    # With bounds, scikit-image leaves only the first view's update in the caller's array.
    bounds = [float(bound) for bound in np.asarray(clip, dtype)]
    _sweep(work, [values[:1] for values in rays], float(relaxation), *unbounded)
    image[...] = work[:size, :size]
    np.clip(work, *bounds, out=work)
    _sweep(work, [values[1:] for values in rays], float(relaxation), *bounds)
    return work[:size, :size].astype(dtype)


def _result_type(given: np.dtype[np.generic], asked: DTypeLike | None) -> np.dtype[np.generic]:
    if asked is not None:
        if np.dtype(asked).char not in "fd":
            raise ValueError("Only floating point data type are valid for inverse radon transform.")
        return np.dtype(asked)
    if given.char in "fd":
        return given
    warn(
        "Only floating point data type are valid for SART inverse radon transform. Input data is "
        "cast to float. To disable this warning, please cast image_radon to float."
    )
    return np.dtype(np.float64)


def _per_view(name: str, values: ArrayLike, n_views: int, dtype: np.dtype[np.generic]) -> Array:
    if len(values := np.asarray(values)) != n_views:
        raise ValueError(
            f"Shape of {name} ({len(values)}) does not match the number of projections ({n_views})"
        )
    if n_views == 0:
        raise ValueError("radon_image has no projections")
    return finite(name, np.asarray(values, dtype).reshape(n_views))


@inline
def _fill_window(window: Array, steps: int) -> None:
    """The Hamming window of a ray, by angle sums from its first 16 values."""
    turn = 2 * math.pi / (steps - 1)
    for k in range(16):
        window[0, k], window[1, k] = math.cos(turn * k), math.sin(turn * k)
    c, s, by_cos, by_sin = 1.0, 0.0, math.cos(16 * turn), math.sin(16 * turn)
    for start in range(0, steps + 1, 16):
        for k in range(16):
            wave = c * window[0, k] - s * window[1, k]
            window[2, np.uintp(start + k)] = 1 - _HAMMING - _HAMMING * wave
        c, s = c * by_cos - s * by_sin, s * by_cos + c * by_sin


@inline(reorder=True)
def _trace(
    side: int, c: float, s: float, offset: float, half: float, steps: int, cells: Array, w: Array
) -> float:
    """List a ray's cells and the weights of their corners. Returns the sum of their squares."""
    axis, step = (side - 1) // 2, 2 * half / steps
    y0, x0 = axis + half * c - offset * s, axis + half * s + offset * c
    norm = 0.0
    for k in range(steps + 1):
        distance = np.int32(k) * step
        y, x = y0 - distance * c, x0 - distance * s
        row, column = np.floor(y), np.floor(x)
        down, right = y - row, x - column
        cells[k], w[0, k], w[1, k] = np.int32(row * side + column), down, right
        norm += (1 - 2 * down * (1 - down)) * (1 - 2 * right * (1 - right))
    return norm


@inline
def _gather(image: Array, side: int, cells: Array, w: Array, steps: int) -> float:
    total = 0.0
    for k in range(steps + 1):
        cell = np.uintp(cells[k])
        under = np.uintp(cells[k] + side)
        upper = image[cell] + w[1, k] * (image[cell + np.uintp(1)] - image[cell])
        lower = image[under] + w[1, k] * (image[under + np.uintp(1)] - image[under])
        total += upper + w[0, k] * (lower - upper)
    return total


@inline
def _scatter(update: Array, side: int, cells: Array, w: Array, k: int, amount: float) -> None:
    lower = amount * w[0, k]
    upper = amount - lower
    cell, under = np.uintp(cells[k]), np.uintp(cells[k] + side)
    update[cell] += upper - upper * w[1, k]
    update[cell + np.uintp(1)] += upper * w[1, k]
    update[under] += lower - lower * w[1, k]
    update[under + np.uintp(1)] += lower * w[1, k]


def _sweep(
    work: Array,
    views: list[Array],
    relaxation: float,
    low: float,
    high: float,
) -> None:
    """Update ``work`` from each view's angle, offsets, half chords and data in turn."""
    image, update = work.reshape(-1), np.zeros(work.size)
    for angle, *rays in zip(*views, strict=True):
        for parity in range(2):  # bands of one parity touch no pixel in common
            _correct(image, len(work), math.cos(angle), math.sin(angle), *rays, parity, update)
        _relax(image, len(work), relaxation, low, high, update)


@parallel
def _correct(
    worker: Worker,
    image: Array,
    side: int,
    c: float,
    s: float,
    offsets: Array,
    half_chords: Array,
    measured: Array,
    parity: int,
    update: Array,
) -> None:
    """Add the corrections from every other band of one view's rays to ``update``."""
    n_rays, longest = len(offsets), 2 * side + 32
    for pair in split(worker, (n_rays + 2 * _BAND - 1) // (2 * _BAND)):
        cells = np.empty(longest, np.int32)
        w, window = np.empty((2, longest)), np.empty((3, longest))
        start = (2 * pair + parity) * _BAND
        for ray in range(start, min(start + _BAND, n_rays)):
            half = half_chords[ray]
            steps = 2 * math.ceil(2 * half)
            if steps == 0:
                continue
            norm = _trace(side, c, s, offsets[ray], half, steps, cells, w)
            total = _gather(image, side, cells, w, steps)
            gain = (measured[ray] * steps / (2 * half) - total) / norm
            _fill_window(window, steps)
            # Neighbouring samples share pixels, so work on both halves of the ray at once.
            for k in range(steps // 2):
                _scatter(update, side, cells, w, k, gain * window[2, k])
                far = np.uintp(k + steps // 2)
                _scatter(update, side, cells, w, far, gain * window[2, far])
            _scatter(update, side, cells, w, steps, gain * window[2, steps])


@parallel
def _relax(
    worker: Worker,
    image: Array,
    side: int,
    relaxation: float,
    low: float,
    high: float,
    update: Array,
) -> None:
    """Move the image by ``update``, which is left at zero."""
    for row in split(worker, side):
        for column in range(side):
            pixel = np.uintp(row * side + column)
            value = image[pixel] + relaxation * update[pixel]
            value = low if value < low else value
            image[pixel] = high if value > high else value
            update[pixel] = 0.0
