"""Filtered backprojection, driven by pixels."""

from __future__ import annotations

import functools
import math
import operator

import numpy as np
from numpy.typing import ArrayLike

from fastel._checks import Array, native
from fastel._runtime.jit import Worker, parallel, split
from fastel._runtime.simd import aligned_zeros, fma, load4, store
from fastel.compat._usage import counted
from fastel.compat.skimage._grids import as_float, directions, fold, squared_radii

_TILE = 16
_CHUNK = 512
_FRACTION_BITS = 44


@counted
def iradon(
    radon_image: Array,
    theta: ArrayLike | None = None,
    output_size: int | None = None,
    filter_name: str | None = "ramp",
    interpolation: str = "linear",
    circle: bool = True,
    preserve_range: bool = True,
) -> Array:
    """Reconstruct by filtered backprojection, as ``skimage.transform.iradon`` does.

    Parameters
    ----------
    radon_image : ndarray, shape (detectors, views)
        The sinogram, with the axis at row ``detectors // 2``.
    theta : array_like, optional
        Angles in degrees; by default spread evenly over [0, 180).
    output_size : int, optional
        The side of the image. The default undoes `radon` with the same ``circle``.
    filter_name : {"ramp", "shepp-logan", "cosine", "hamming", "hann", None}
        None backprojects the data as they are.
    interpolation : {"linear", "nearest", "cubic"}
        How views are read between detector bins.
    circle : bool
        Whether the image is zero outside its inscribed circle.
    preserve_range : bool
        If false, integers are first divided by the largest value of their type.

    Returns
    -------
    ndarray, shape (output_size, output_size)
        float32 for a float16 or float32 sinogram, else float64.

    References
    ----------
    .. [1] A. C. Kak and M. Slaney, Principles of Computerized Tomographic Imaging (1988).

    Examples
    --------
    >>> import numpy as np
    >>> from fastel.compat.skimage import iradon, radon
    >>> square = np.pad(np.ones((16, 16)), 8)
    >>> float(iradon(radon(square))[16, 16].round(1))
    1.0
    """
    if radon_image.ndim != 2:
        raise ValueError("The input image must be 2-D")
    bins, n_views = radon_image.shape
    if theta is None:
        theta = np.linspace(0, 180, n_views, endpoint=False)
    if len(np.asarray(theta)) != n_views:
        raise ValueError(
            "The given ``theta`` does not match the number of projections in ``radon_image``."
        )
    if interpolation not in ("linear", "nearest", "cubic"):
        raise ValueError(f"Unknown interpolation: {interpolation}")
    if filter_name not in FILTERS:
        raise ValueError(f"Unknown filter: {filter_name}")
    if radon_image.size == 0:
        raise ValueError(f"radon_image is empty: its shape is {radon_image.shape}")
    radon_image = as_float(radon_image, preserve_range)
    cos, sin = (native(values, np.float64) for values in directions(theta))
    if output_size is None:
        output_size = bins if circle else math.isqrt(bins * bins // 2)
    size = operator.index(output_size)
    image = np.zeros((size, size))
    if size == 0:
        return image.astype(radon_image.dtype)

    radii = squared_radii(image.shape)
    wanted = radii <= (size // 2) ** 2 if circle else np.ones(image.shape, bool)
    stretch = float(np.hypot(cos, sin).max()) + 1e-9  # rounded directions are not quite unit
    radius = size // 2 * (1 if circle else math.sqrt(2))
    width = _diagonal(bins) if circle else bins
    first, last = -(width // 2), (width - 1) // 2
    if interpolation != "cubic":  # a spline depends on every bin
        needed = int(radius * stretch) + 1
        first, last = max(first, -needed), min(last, needed)
    views = filtered(native(radon_image.T, np.float64), width, filter_name, first, last - first + 1)

    if interpolation == "linear" and last > 0:
        # The ends of the detector are steps, where rounding decides: leave those pixels out.
        inner = min(radius, last / stretch)
        _backproject_disc(views, first, cos, sin, inner, image)
        disc = radii <= inner**2
        image[~disc] = 0
        wanted &= ~disc
    if wanted.any():
        offsets = np.arange(size) - size // 2
        rows, columns = (native(index, np.int32) for index in np.nonzero(wanted))
        _backproject_pixels(
            _pieces(views, interpolation),
            first,
            np.outer(cos, offsets),
            np.outer(sin, offsets),
            rows,
            columns,
            image,
        )
    image *= np.pi / (2 * n_views)
    return image.astype(radon_image.dtype, copy=False)


def _diagonal(side: int) -> int:
    return math.ceil(math.sqrt(2) * side)


def _sinogram_circle_to_square(sinogram: Array) -> Array:
    """Widen a sinogram to the image's diagonal. scikit-image's own tests ask for this name."""
    bins = len(sinogram)
    wide = np.zeros((_diagonal(bins), sinogram.shape[1]), sinogram.dtype)
    wide[len(wide) // 2 - bins // 2 :][:bins] = sinogram
    return wide


def _pieces(views: Array, interpolation: str) -> Array:
    """The polynomial that starts at each bin, as ``(views, bins, powers)``, lowest power first."""
    order = {"nearest": 0, "linear": 1, "cubic": 3}[interpolation]
    pieces = np.zeros((*views.shape, order + 1))
    pieces[..., 0] = views
    if order == 1:
        pieces[:, :-1, 1] = np.diff(views)
    elif order == 3:
        from scipy.interpolate import CubicSpline

        if views.shape[1] < 4:
            raise ValueError("Cubic interpolation needs at least 4 detector bins")
        usable = np.where(np.isfinite(views), views, 0)
        spline = CubicSpline(np.arange(views.shape[1]), usable, axis=1)
        pieces[:, :-1, 1:] = spline.c[2::-1].T
    return pieces


@parallel
def _backproject_pixels(
    worker: Worker,
    pieces: Array,
    first: int,
    x_cos: Array,
    y_sin: Array,
    rows: Array,
    columns: Array,
    image: Array,
) -> None:
    """Backproject onto listed pixels. Products come ready made, so ties round as in NumPy."""
    last, order = first + pieces.shape[1] - 1, pieces.shape[2] - 1
    for chunk in split(worker, (len(rows) + _CHUNK - 1) // _CHUNK):
        start = chunk * _CHUNK
        count = min(_CHUNK, len(rows) - start)
        sums = np.zeros(_CHUNK)
        for view in range(len(pieces)):
            for k in range(count):
                pixel = np.uintp(start + k)
                t = x_cos[view, np.uintp(columns[pixel])] - y_sin[view, np.uintp(rows[pixel])]
                if not first <= t <= last:
                    continue
                below = np.floor(t)
                cell = np.uintp(int(below) - first)
                if order == 0:
                    sums[k] += pieces[view, cell + np.uintp(t > below + 0.5), 0]
                    continue
                value, t = pieces[view, cell, 1], t - below
                if order == 3:
                    value += t * (pieces[view, cell, 2] + t * pieces[view, cell, 3])
                sums[k] += pieces[view, cell, 0] + t * value
        for k in range(count):
            image[rows[start + k], columns[start + k]] = sums[k]


def _backproject_disc(
    views: Array, first: int, cos: Array, sin: Array, radius: float, image: Array
) -> None:
    """Backproject with linear interpolation. Only pixels within ``radius`` come out right."""
    half = min(int(radius), len(image) // 2)
    y, x = np.mgrid[0 : half + 1 : _TILE, -half : half + 1 : _TILE]
    touching = np.hypot(np.clip(0, x, x + _TILE - 1), y) <= radius
    corners = native(np.stack([y[touching], x[touching]], axis=1), np.intp)

    folded = fold(cos, sin)
    middle = math.ceil(1.01 * (radius + 1.5 * _TILE)) + 1
    members = np.argsort(folded.base, kind="stable")
    starts = np.searchsorted(folded.base[members], np.arange(len(folded.cos) + 1))
    lines = aligned_zeros((len(folded.cos), 2 * middle + 1, 8), np.float64)
    _tabulate(native(views, np.float64), first, members, starts, folded.turns, lines)
    tiles = aligned_zeros((len(corners), _TILE, _TILE, 4), np.float64)
    _backproject_tiles(lines, folded.cos, folded.sin, corners, tiles)
    for turn in range(4):
        _unfold(tiles, corners, turn, image)


@parallel
def _tabulate(
    worker: Worker,
    views: Array,
    first: int,
    members: Array,
    starts: Array,
    turns: Array,
    lines: Array,
) -> None:
    """Give each interval of each direction four intercepts and four slopes, one for each turn."""
    middle = lines.shape[1] // 2
    for base in split(worker, len(lines)):
        table = lines[base]
        for view in members[starts[base] : starts[base + 1]]:
            for t in range(max(first, -middle), min(first + views.shape[1], middle + 1)):
                table[middle + t, turns[view]] += views[view, t - first]
                table[middle - t, (turns[view] + 2) % 4] += views[view, t - first]
        for cell in range(2 * middle):
            value = load4(table, 8 * cell)
            slope = load4(table, 8 * cell + 8) - value
            store(table, 8 * cell, fma(slope, middle - cell, value))
            store(table, 8 * cell + 4, slope)


@parallel
def _backproject_tiles(
    worker: Worker, lines: Array, cos: Array, sin: Array, corners: Array, tiles: Array
) -> None:
    """Backproject onto tiles of the lower half plane, in all four turns at once."""
    middle, one = lines.shape[1] // 2, 2.0**_FRACTION_BITS
    for tile in split(worker, len(tiles)):
        sums = tiles[tile]
        zero = load4(sums, 0)
        for view in range(len(cos)):
            table, c = lines[view], cos[view]
            step = np.int64(c * one)
            for row in range(_TILE):
                start = corners[tile, 1] * c - (corners[tile, 0] + row) * sin[view]
                t, position = zero + start, np.int64((start + middle) * one)
                for column in range(_TILE):
                    cell, pixel = 8 * (position >> _FRACTION_BITS), 4 * (row * _TILE + column)
                    value = fma(load4(table, cell + 4), t, load4(table, cell))
                    store(sums, pixel, load4(sums, pixel) + value)
                    t += c
                    position += step


@parallel
def _unfold(worker: Worker, tiles: Array, corners: Array, turn: int, image: Array) -> None:
    """Turn one of the four half planes back and add it to the image."""
    size, axis = len(image), len(image) // 2
    for tile in split(worker, len(tiles)):
        for row in range(_TILE):
            for column in range(_TILE):
                y, x = corners[tile, 0] + row, corners[tile, 1] + column
                # Opposite half planes share the row through the axis.
                value = tiles[tile, row, column, turn] * (1.0 if y else 0.5)
                for _ in range(turn):
                    x, y = y, -x
                if 0 <= axis + y < size and 0 <= axis + x < size:
                    image[axis + y, axis + x] += value


# The filters of ``iradon``.


FILTERS = ("ramp", "shepp-logan", "cosine", "hamming", "hann", None)


def _impulse_response(period: int, name: str | None) -> Array:
    """One period of the filter in detector space."""
    lag = np.minimum(np.arange(period), period - np.arange(period))
    if name is None:
        return (lag == 0).astype(np.float64)
    ramp = np.where(lag % 2, -2 / (np.pi * np.maximum(lag, 1)) ** 2, 0.0)
    ramp[0] = 0.5
    frequency = np.fft.fftfreq(period)
    window = {
        "ramp": 1.0,
        "shepp-logan": np.sinc(frequency),
        "cosine": np.cos(np.pi * frequency),
        "hamming": np.roll(np.hamming(period), period // 2),
        "hann": np.roll(np.hanning(period), period // 2),
    }[name]
    return np.fft.ifft(np.fft.fft(ramp).real * window).real


@functools.lru_cache(maxsize=8)
def _spectrum(bins: int, width: int, name: str | None, first: int, count: int) -> Array:
    """The filter for the shortest quick FFT that gives the wanted outputs without wrapping."""
    period = max(64, 1 << (2 * width - 1).bit_length())
    needed = bins + count - 1
    unit = 2 ** max(1, math.ceil(math.log2(needed)) - 4)
    length = min(m * unit for m in (8, 9, 10, 12, 15, 16) if m * unit >= needed)
    lags = np.arange(1 - bins, count)
    kernel = np.zeros(length)
    kernel[lags] = _impulse_response(period, name)[(lags + first + bins // 2) % period]
    return np.fft.rfft(kernel)


def filtered(views: Array, width: int, name: str | None, first: int, count: int) -> Array:
    """Filter rows as if centred on ``width`` bins; return ``count`` from ``first`` off the axis."""
    bins = views.shape[1]
    if name is None and np.isfinite(views).all():
        before = -first - bins // 2
        padded = np.pad(views, ((0, 0), (max(before, 0), max(count - before - bins, 0))))
        return padded[:, max(-before, 0) :][:, :count]
    spectrum = _spectrum(bins, width, name, first, count)
    transform = np.fft.rfft(views, 2 * (len(spectrum) - 1))
    transform *= spectrum
    return np.fft.irfft(transform)[:, :count]
