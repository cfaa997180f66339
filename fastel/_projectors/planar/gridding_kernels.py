"""The kernels of `gridding`. Complex arrays come as real ones, with the two parts in turn.

Frequencies and phases are 64-bit fractions of a turn, so that they wrap as they should by
overflowing. A view is a row of ``turns``: its step down the grid, its step across it, and the step
of its phase. A line is the ``counts[view]`` samples that such steps reach from zero.
"""

from __future__ import annotations

import functools

import numpy as np

from fastel._checks import Array
from fastel._runtime import simd as v
from fastel._runtime.jit import Kernel, Worker, inline, parallel, split

TAPS = 6
"""Cells along each axis that one sample of the spectrum is interpolated from."""
PHASE_BITS = 11
"""A sample's place within its cell is rounded to this many bits, to look its weights up."""
HALO = TAPS // 2 + 1
"""Rows of the grid beyond zero and beyond the Nyquist frequency."""
BAND = 16
"""Rows of the grid in a task: they stay in cache, and bands two apart share no cell."""
_TILE = 16  # columns that are transposed together, which fill two cache lines
_LINE = 16  # single-precision values in a cache line

_taps = v.run_of(TAPS)


@parallel(balance=True)
def pad(
    worker: Worker, image: Array, down: Array, across: Array, origin: int, padded: Array
) -> None:
    """Scale the rows and columns, and wrap each row into a longer one from column ``origin``."""
    ahead, behind = image.shape[1] - origin, padded.shape[1] - origin
    for row in split(worker, len(image)):
        _scale(image[row, origin:], down[row], across[origin:], padded[row])
        _clear(padded[row, ahead:behind])
        _scale(image[row, :origin], down[row], across, padded[row, behind:])


@parallel(balance=True)
def crop(
    worker: Worker, padded: Array, down: Array, across: Array, origin: int, image: Array
) -> None:
    """The transpose of `pad`."""
    ahead, behind = image.shape[1] - origin, padded.shape[1] - origin
    for row in split(worker, len(image)):
        _scale(padded[row, :ahead], down[row], across[origin:], image[row, origin:])
        _scale(padded[row, behind:], down[row], across, image[row])


@inline
def _clear(values: Array) -> None:
    for i in range(len(values)):
        values[i] = 0


@inline
def _scale(source: Array, factor: float, factors: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i] * factor * factors[i]


@parallel(balance=True)
def transpose(worker: Worker, spectra: Array, grid: Array, to_grid: bool) -> None:
    """Copy between the spectra of the image's rows and the grid's columns, the middle row first."""
    rows, count = spectra.shape[0], spectra.shape[1] // 2
    stride, like = grid.shape[1], v.pair(grid, 0, 0)
    period = stride // 2 - TAPS
    for tile in split(worker, (count + _TILE - 1) // _TILE):
        first, last = tile * _TILE, min((tile + 1) * _TILE, count)
        for row in range(rows):
            column = row - rows // 2 + (period if row < rows // 2 else 0)
            for k in range(first, last):
                here, there = 2 * (row * count + k), (HALO + k) * stride + 2 * column
                if to_grid:
                    v.store(grid, there, v.load_like(spectra, here, like))
                else:
                    v.store(spectra, here, v.load_like(grid, there, like))
        for k in range(first, last if to_grid else first):
            _clear(grid[HALO + k, 2 * (rows - rows // 2) : 2 * (period - rows // 2)])


@inline
def _cell(turn: int, period: int) -> tuple[int, int]:
    """The cell in which a frequency lies, and where its weights start in their table."""
    place = (turn >> 32 & 0xFFFFFFFF) * period
    return place >> 32, (place >> (32 - PHASE_BITS) & ((1 << PHASE_BITS) - 1)) * TAPS


@functools.cache
def interpolate(adjoint: bool) -> Kernel:
    """The kernel that samples the grid along the views' lines, or its transpose.

    The transpose visits every second band, from ``parity`` on. A line that passes the Nyquist
    frequency is reflected there, and again at zero, since the grid holds half of the spectrum.
    """
    skip = 2 if adjoint else 1

    @parallel(balance=True)
    def along_lines(
        worker: Worker,
        grid: Array,
        weights: Array,
        turns: Array,
        counts: Array,
        order: Array,
        parity: int,
        lines: Array,
    ) -> None:
        stride, half = grid.shape[1], len(grid) - 1 - 2 * HALO
        period = stride // 2 - TAPS
        back = np.int64((TAPS // 2 - 1) / period * 2.0**64)  # to a sample's first tap
        taps = _taps(grid)
        # In turn, since bands near zero hold the most samples.
        for top in range((skip * worker[0] + parity) * BAND, half, skip * worker[1] * BAND):
            bottom = min(top + BAND, half)
            if adjoint and parity == 0:  # what this band adds to, and up to the next of its parity
                for row in range(top, len(grid) if top + 2 * BAND >= half else top + 2 * BAND):
                    _clear(grid[row])
            else:
                for at in range(top * stride, (bottom + 2 * HALO) * stride, _LINE):
                    v.prefetch(grid, at)
            for index, view in enumerate(order):
                # A view soon to come crosses the band at nearly the same samples.
                coming = order[min(index + 2, len(order) - 1)] * lines.shape[1]
                down, across, count = abs(turns[view, 0]), turns[view, 1], counts[view]
                density = 2.0**63 / max(down, 1) / half  # samples to a row
                for leg in range(int(count / (density * half)) + 1):
                    sign = 1 - 2 * ((leg + (turns[view, 0] < 0)) % 2)
                    flip = v.pair(grid, 1, sign)
                    start = leg * half + (half - bottom if leg % 2 else top)
                    first = _ceiling(start * density, count)
                    last = _ceiling((start + bottom - top) * density, count)
                    for at in range(coming + 2 * first, coming + 2 * last, _LINE):
                        v.prefetch(lines, at)
                    for k in range(first, last):
                        row, row_phase = _cell(abs(k * down), 2 * half)
                        column, phase = _cell(k * sign * across - back, period)
                        at = (row + HALO - TAPS // 2 + 1) * stride + 2 * column
                        sample = view * lines.shape[1] + 2 * k
                        shares = v.doubled(v.load_like(weights, phase, taps))
                        if adjoint:
                            shares *= v.repeated(v.load_like(lines, sample, flip) * flip, shares)
                            for tap in range(TAPS):
                                cells = v.load_like(grid, at + tap * stride, shares)
                                share = weights[np.uint64(row_phase + tap)]
                                v.store(grid, at + tap * stride, v.fma(shares, share, cells))
                        else:
                            total = v.load_like(grid, at, shares) * weights[np.uint64(row_phase)]
                            for tap in range(1, TAPS):
                                cells = v.load_like(grid, at + tap * stride, shares)
                                total = v.fma(cells, weights[np.uint64(row_phase + tap)], total)
                            v.store(lines, sample, v.complex_total(total * shares) * flip)

    return along_lines


@inline
def _ceiling(value: float, most: int) -> int:
    return int(np.ceil(min(value, most)))


@inline
def _sine(turns: float) -> float:
    """``sin(2 pi turns)`` to 4e-6, in a form that vectorises."""
    f = np.float32
    x = turns - np.rint(turns)
    x = f(2 * np.pi) * np.copysign(min(abs(x), f(0.5) - abs(x)), x)
    s = x * x
    return x + x * s * (f(-1 / 6) + s * (f(1 / 120) + s * (f(-1 / 5040) + s * f(1 / 362880))))


@inline
def _footprint(k: int, boxes: Array) -> float:
    """The spectrum of three boxes convolved, whose widths are in turns for each sample."""
    f = np.float32
    at = max(f(np.int32(k)), f(1e-3))  # near enough to zero, where the quotients have a limit
    a, b, c = at * boxes[0], at * boxes[1], at * boxes[2]
    return _sine(a) / a * _sine(b) * _sine(c) / (b * c * f((2 * np.pi) ** 3))


@inline
def _fold_leg(
    adjoint: bool,
    sign: int,
    first: int,
    line: Array,
    phase: int,
    boxes: Array,
    spectrum: Array,
) -> None:
    """Alias samples onto a view's spectrum: upwards from zero, or conjugated and downwards."""
    f = np.float32
    top, coarse = len(spectrum) // 2 - 1, np.int32(phase >> 32)
    fine = f((phase & 0xFFFFFFFF) * 2.0**-64)
    for i in range(len(line) // 2):
        k, m = np.int32(first + i), np.uint64(i if sign > 0 else top - i)
        turns = f(np.int32(k * coarse)) * f(2.0**-32) + f(k) * fine
        size = _footprint(k, boxes)
        cos, sin = size * _sine(turns + f(0.25)), size * _sine(turns)
        re, im = np.uint64(2) * m, np.uint64(2) * m + np.uint64(1)
        if adjoint:
            x, y = spectrum[re], f(sign) * spectrum[im]
            line[2 * i], line[2 * i + 1] = x * cos + y * sin, y * cos - x * sin
        else:
            x, y = line[2 * i], line[2 * i + 1]
            spectrum[re] += x * cos - y * sin
            spectrum[im] += f(sign) * (y * cos + x * sin)


@functools.cache
def fold(adjoint: bool) -> Kernel:
    """The kernel that makes the spectra of sampled views from the lines, or its transpose."""

    @parallel(balance=True)
    def onto_bins(
        worker: Worker,
        lines: Array,
        turns: Array,
        counts: Array,
        boxes: Array,
        spectra: Array,
    ) -> None:
        half = spectra.shape[1] // 2 - 1
        for view in split(worker, len(lines)):
            line, spectrum = lines[view, : 2 * counts[view]], spectra[view]
            factors = turns[view, 2], boxes[view], spectrum
            if not adjoint:
                _clear(spectrum)
                line[0] *= 0.5  # every other sample stands for its mirror image too
            for k in range(0, counts[view], 2 * half):
                _fold_leg(adjoint, 1, k, line[2 * k : 2 * (k + half)], *factors)
                _fold_leg(adjoint, -1, k + half, line[2 * (k + half) : 2 * k + 4 * half], *factors)
            if adjoint:
                line[0] *= 0.5
            else:  # these two are their own mirror images
                spectrum[0] *= 2
                spectrum[2 * half] *= 2

    return onto_bins
