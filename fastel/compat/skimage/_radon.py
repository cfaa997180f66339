"""The forward transform: turn the image with bilinear interpolation and sum its columns."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from fastel._checks import Array, native, warn
from fastel._runtime.jit import Worker, inline, parallel, split
from fastel._runtime.simd import aligned_zeros, fma, load4, store
from fastel.compat._usage import counted
from fastel.compat.skimage._grids import as_float, directions, fold, squared_radii


@counted
def radon(
    image: Array,
    theta: ArrayLike | None = None,
    circle: bool = True,
    *,
    preserve_range: bool = False,
) -> Array:
    """Project an image, as ``skimage.transform.radon`` does.

    Parameters
    ----------
    image : ndarray, shape (rows, columns)
        The axis passes through pixel ``(rows // 2, columns // 2)``.
    theta : array_like, optional
        Angles in degrees; 0, 1 ... 179 by default.
    circle : bool
        If true, the detector is as wide as the shorter side, and values outside the inscribed
        circle draw a warning. If false, it spans the diagonal of the enclosing square.
    preserve_range : bool
        If false, integers are first divided by the largest value of their type.

    Returns
    -------
    ndarray, shape (detectors, views)
        float32 for a float16 or float32 image, else float64.

    References
    ----------
    Kak and Slaney, Principles of Computerized Tomographic Imaging (1988), chapter 3.

    Examples
    --------
    >>> import numpy as np
    >>> from fastel.compat.skimage import radon
    >>> radon(np.pad(np.ones((3, 3)), 2), theta=[0]).ravel().round(6).tolist()
    [0.0, 0.0, 3.0, 3.0, 3.0, 0.0, 0.0]
    """
    if image.ndim != 2:
        raise ValueError("The input image must be 2-D")
    image = as_float(image, preserve_range)
    if image.size == 0:
        raise ValueError(f"Cannot project an empty image with dimensions {image.shape}")
    cos, sin = directions(np.arange(180) if theta is None else theta)

    extent = math.sqrt(np.max(squared_radii(image.shape), where=image != 0, initial=0))
    if circle:
        size = min(image.shape)
        if extent > size // 2:
            warn("Radon transform: image must be zero outside the reconstruction circle")
        top, left = ((side - size + 1) // 2 for side in image.shape)
        image = image[top : top + size, left : left + size]
        extent += 1  # the crop can move the axis by a pixel
    else:
        size = math.ceil(math.sqrt(2) * max(image.shape))

    sinogram = np.zeros((len(cos), size))
    if len(cos):
        _project(image, cos, sin, extent, sinogram)
    return sinogram.T.astype(image.dtype, order="C")


def _project(image: Array, cos: Array, sin: Array, extent: float, sinogram: Array) -> None:
    """Fill ``sinogram``; ``image`` is zero further than ``extent`` from the axis."""
    size = sinogram.shape[1]
    # Angles in low precision shift scikit-image's grid off the axis, which breaks the symmetry.
    shifted = cos.itemsize < image.itemsize or cos.itemsize == 2
    if shifted or not np.isfinite(image).all():
        regions = [(0, size, 0, size)]
    else:
        _project_symmetric_part(image, cos, sin, extent, sinogram)
        # A grid of even size has one more row and column on its low side.
        regions = [] if size % 2 else [(0, 1, 0, size), (1, size, 0, 1)]
        cos, sin = cos.astype(np.float64), sin.astype(np.float64)

    axis = size // 2
    maps = np.stack([cos, sin, -axis * (cos + sin - 1), -axis * (cos - sin - 1)], axis=1)
    first_row, first_column = (axis - side // 2 for side in image.shape)
    values, maps = native(image, np.float64), native(maps, np.float64)
    for region in regions:
        _sum_region(values, first_row, first_column, maps, *region, sinogram)


def _project_symmetric_part(
    image: Array, cos: Array, sin: Array, extent: float, sinogram: Array
) -> None:
    """Sum the largest square of samples that is centred on the axis."""
    axis = sinogram.shape[1] // 2
    half = sinogram.shape[1] - 1 - axis
    reach = min(extent, half * math.sqrt(2)) + 1.5
    margin = math.ceil(reach) + 2
    turned = aligned_zeros((2 * margin + 1, margin + 1, 4), np.float64)
    _interleave_turns(native(image, np.float64), turned)

    views = fold(cos, sin)
    sums = np.zeros((len(views.cos), half + 1, 4))
    _sum_quadrant(turned, views.cos, views.sin, reach, sums)
    sinogram[:, axis:] = sums[views.base, :, -views.turns % 4]
    sinogram[:, axis - half : axis + 1] += sums[views.base, ::-1, (2 - views.turns) % 4]
    sinogram[:, axis] += turned[margin, 0, 0]


@inline
def _pixel(image: Array, row: int, column: int) -> float:
    inside = 0 <= row < image.shape[0] and 0 <= column < image.shape[1]
    return image[row, column] if inside else 0.0


@parallel
def _interleave_turns(worker: Worker, image: Array, turned: Array) -> None:
    """Lay the right half of the image beside those of its three quarter turns."""
    row, column = image.shape[0] // 2, image.shape[1] // 2
    for index in split(worker, turned.shape[0]):
        y = np.intp(index) - turned.shape[0] // 2
        for x in range(turned.shape[1]):
            turned[index, x, 0] = _pixel(image, row + y, column + x)
            turned[index, x, 1] = _pixel(image, row + x, column - y)
            turned[index, x, 2] = _pixel(image, row - y, column - x)
            turned[index, x, 3] = _pixel(image, row - x, column + y)


@parallel
def _sum_quadrant(
    worker: Worker, turned: Array, cos: Array, sin: Array, reach: float, sums: Array
) -> None:
    """Sample one quadrant of the grid in all four turns, and sum it along both of its axes."""
    count, pitch = sums.shape[1], 4 * turned.shape[1]
    middle = turned.shape[0] // 2
    for view in split(worker, len(cos)):
        across = np.zeros((count, 4))
        cells, right, down = np.empty(count, np.int32), np.empty(count), np.empty(count)
        c, s = cos[view], sin[view]
        for u in range(1, min(count, int(reach) + 1)):
            length = min(count, int(math.sqrt(reach * reach - u * u)) + 1)
            for v in range(length):
                step = np.float64(np.int32(v))
                x, y = c * u + s * step, middle - s * u + c * step
                column, row = np.floor(x), np.floor(y)
                right[v], down[v] = x - column, y - row
                cells[v] = np.int32(row * turned.shape[1] + column)
            along = load4(sums, 4 * (view * count + u))
            for v in range(length):
                cell = 4 * np.intp(cells[v])
                upper, lower = load4(turned, cell), load4(turned, cell + pitch)
                upper = fma(load4(turned, cell + 4) - upper, right[v], upper)
                lower = fma(load4(turned, cell + pitch + 4) - lower, right[v], lower)
                sample = fma(lower - upper, down[v], upper)
                along += sample
                store(across, 4 * v, load4(across, 4 * v) + sample)
            store(sums, 4 * (view * count + u), along)
        for v in range(count):
            for turn in range(4):
                sums[view, v, (turn + 1) % 4] += across[v, turn]


@parallel
def _sum_region(
    worker: Worker,
    image: Array,
    first_row: int,
    first_column: int,
    maps: Array,
    u_start: int,
    u_stop: int,
    v_start: int,
    v_stop: int,
    sinogram: Array,
) -> None:
    """Add a rectangle of samples one by one. A pixel of weight zero is not read: it may be NaN."""
    for view in split(worker, len(maps)):
        c, s = maps[view, 0], maps[view, 1]
        for u in range(u_start, u_stop):
            total = 0.0
            for v in range(v_start, v_stop):
                x, y = c * u + s * v + maps[view, 2], c * v - s * u + maps[view, 3]
                right, down = x - np.floor(x), y - np.floor(y)
                j, i = int(np.floor(x)) - first_column, int(np.floor(y)) - first_row
                j1, i1 = j + (right > 0), i + (down > 0)
                upper = (1 - right) * _pixel(image, i, j) + right * _pixel(image, i, j1)
                lower = (1 - right) * _pixel(image, i1, j) + right * _pixel(image, i1, j1)
                total += (1 - down) * upper + down * lower
            sinogram[view, u] += total
