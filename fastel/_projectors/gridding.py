"""Parallel-beam projection through the Fourier slice theorem, by a non-uniform FFT.

A view's spectrum is a line through the image's, times the spectrum of a pixel's footprint. The
lines are interpolated from an oversampled grid with Kaiser-Bessel weights. They run on past the
detector's Nyquist frequency and are folded back, as sampling folds them in the ray tracer.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import Geometry, cross
from fastel._projectors.grid import Grid
from fastel._projectors.protocol import System
from fastel._runtime import simd as v
from fastel._runtime.jit import Kernel, Worker, inline, parallel, split
from fastel._runtime.pool import empty, in_place
from fastel._runtime.threads import thread_count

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

REFINED = 2.5, 1.5
"""The reach and the oversampling that leave a quarter of the error, or less."""

_GUARD = 8  # pixels and bins between a view and its periodic copy, in which ringing dies down

# Nanoseconds on one core for a forward and an adjoint. They are fixed, so that every machine
# makes the same choice and gives the same result.
_TRACED_PIXEL, _CELL, _SAMPLE, _BIN = 0.4, 14, 30, 6
_LEAST_GAIN = 2  # the ray tracer still has to correct it
_LEAST_TRACING = 5e7  # a quicker job is over before these kernels are compiled


def _beta(oversampling: float) -> float:
    """The shape of the weights that aliases least (Beatty, Nishimura and Pauly, 2005)."""
    return math.pi * math.sqrt((TAPS * (1 - 0.5 / oversampling)) ** 2 - 0.8)


@functools.cache
def _weights(beta: float, dtype: np.dtype[np.floating]) -> Array:
    """The weights of the taps, for each place in a cell."""
    places = (np.arange(2**PHASE_BITS)[:, None] + 0.5) / 2**PHASE_BITS
    x = (np.arange(TAPS) - (TAPS // 2 - 1) - places) / (TAPS / 2)
    return (np.i0(beta * np.sqrt(1 - x * x)) * beta / (TAPS * np.sinh(beta))).astype(dtype).ravel()


def _correction(beta: float, side: int, period: int) -> Array:
    """One over the transform of the weights, at each pixel along a side."""
    root = np.sqrt(beta**2 - (np.pi * TAPS * (np.arange(side) - side // 2) / period) ** 2)
    return root / np.sinh(root) * np.sinh(beta) / beta


def _even_length(least: float) -> int:
    """A quick length for a real transform that has a sample at the Nyquist frequency."""
    from scipy import fft

    return 2 * int(fft.next_fast_len(math.ceil(least / 2), real=True))


def _fixed_point(turns: Array) -> Array:
    return np.round((turns - np.round(turns)) * 2.0**62).astype(np.int64) << 2


def cheaper(
    geometry: Geometry, grid: Grid, kernel: str, dtype: np.dtype[np.floating], refined: bool = False
) -> Gridded | None:
    """The gridded system of a scan, if it is worth having beside the ray tracer."""
    if geometry._divergent or (refined and kernel == "siddon"):  # its side lobes fall too slowly
        return None
    rays_per_pixel = max(grid.pixel_size / geometry._pixel_size(), 1)
    tracing = _TRACED_PIXEL * math.prod(grid.shape) * geometry.n_views * rays_per_pixel
    if tracing < _LEAST_TRACING:
        return None
    gridded = Gridded(geometry, grid, kernel, dtype, *(REFINED if refined else ()))
    return gridded if tracing > _LEAST_GAIN * gridded.cost else None


class Lines(NamedTuple):
    """The views' lines through the grid, for kernels that spread them without `fold`."""

    turns: Array
    counts: Array
    order: Array
    """The views, by their direction."""
    factors: Array
    """What each sample takes of its alias in the view's spectrum."""
    weights: Array
    middle: int
    """The image's row at the origin."""


@dataclass(eq=False)
class Gridded(System):
    """Nearly the ray tracer's system, for a few numbers a view. The adjoint is its exact transpose.

    It lacks the part of the footprint's spectrum beyond ``reach``, in cycles per pixel along the
    nearer axis. By 0.75 the main lobe is spent, and the side lobes would cost more than they add.
    An ``oversampling`` of 1.25 interpolates to 2e-4.
    """

    geometry: Geometry
    grid: Grid
    kernel: str
    dtype: np.dtype[np.floating]
    reach: float = 0.75
    oversampling: float = 1.25

    def __post_init__(self) -> None:
        bins, size = self.geometry.n_detectors, self.grid.pixel_size
        self.image_shape, self.data_shape = self.grid.shape, (self.geometry.n_views, bins)
        self.cells = [_even_length(max(self.oversampling * n, 4 * TAPS)) for n in self.grid.shape]
        self._weights = _weights(beta := _beta(self.oversampling), self.dtype)
        self.corrections = [
            _correction(beta, *sizes).astype(self.dtype)
            for sizes in zip(self.grid.shape, self.cells, strict=True)
        ]

        # In bins: the moves from column to column and row to row, the axis, and the middle pixel.
        ray, middle, step = np.split(self.geometry._vectors(), 3, axis=1)
        moves = size * ray[:, ::-1] / cross(step, ray)[:, None]
        axis = (bins - 1) / 2 - cross(middle, ray) / cross(step, ray)
        sides = np.array(self.grid.shape[::-1])
        origin = axis + moves @ (sides // 2 - (sides - 1) / 2)
        # No bin may see a periodic copy of the image's shadow.
        apart = np.abs(moves) @ (sides / 2 + _GUARD) + np.maximum(axis, bins - axis) + _GUARD
        self.period = period = _even_length(max(apart.max(), bins))
        self.gains = (size * np.hypot(*moves.T) / period).astype(self.dtype)

        self._turns = _fixed_point(np.column_stack([moves, -origin]) / period)
        self._order = np.argsort(np.arctan2(moves[:, 1], moves[:, 0]) % np.pi)
        # A footprint is up to three boxes convolved: two of the pixel's sides, and the bin.
        short, long = np.sort(np.abs(moves)).T
        second = long if self.kernel == "linear" else short
        boxes = np.column_stack([long, second, np.full_like(long, self.kernel == "strip")])
        self._boxes = np.maximum(boxes / (2 * period), 1e-10).astype(np.float32)
        self._counts = np.ceil(self.reach * period / long).astype(np.int64)

    @property
    def cost(self) -> float:
        """The nanoseconds of a forward and an adjoint, by the model."""
        views = _SAMPLE * float(self._counts.max()) + _BIN * self.period
        return _CELL * math.prod(self.cells) + self.n_views * views

    def subset(self, views: Array) -> Gridded:
        return replace(self, geometry=self.geometry._subset(views))

    def forward(self, images: Array) -> Array:
        data = empty((len(images), *self.data_shape), self.dtype)
        for image, sinogram in zip(images, data, strict=True):
            self._write_views(self._sample(self._transform(image)), sinogram)
        return data

    def adjoint(self, data: Array) -> Array:
        images = empty((len(data), *self.image_shape), self.dtype)
        for image, sinogram in zip(images, data, strict=True):
            self._write_image(self._spread(self._read_views(sinogram)), image)
        return images

    def lines(self) -> Lines:
        ones, factors = (
            np.ones((self.n_views, self.period // 2 + 1), self._complex),
            self._empty_lines(),
        )
        fold(True)(factors, self._turns, self._counts, self._boxes, ones.view(self.dtype))
        middle = self.image_shape[0] // 2
        return Lines(self._turns, self._counts, self._order, factors, self._weights, middle)

    @property
    def lines_bytes(self) -> int:
        return 2 * self.n_views * int(self._counts.max()) * self.dtype.itemsize

    def _transform(self, image: Array) -> Array:
        """The half spectrum of an image, transposed, with borders that continue it."""
        from scipy import fft

        tall, wide = self.cells
        rows = empty((len(image), wide), self.dtype)
        pad(image, *self.corrections, image.shape[1] // 2, rows)
        rows, grid = fft.rfft(rows, workers=thread_count()), self._empty_grid()
        transpose(rows.view(self.dtype), grid.view(self.dtype), True)
        grid[:HALO] = grid[2 * HALO : HALO : -1].conj()
        grid[-HALO:] = grid[-HALO - 2 : -2 * HALO - 2 : -1].conj()
        in_place(fft.fft, grid[:, :tall], workers=thread_count())
        grid[:, tall:] = grid[:, :TAPS]
        return grid

    def _write_image(self, grid: Array, image: Array) -> None:
        """The transpose of `_transform`."""
        from scipy import fft

        tall, wide = self.cells
        grid[:, :TAPS] += grid[:, tall:]
        in_place(fft.ifft, grid[:, :tall], norm="forward", workers=thread_count())
        grid[HALO : 2 * HALO + 1] += grid[HALO::-1].conj()
        grid[-2 * HALO - 1 : -HALO] += grid[: -HALO - 2 : -1].conj()
        rows = empty((len(image), wide // 2 + 1), grid.dtype)
        transpose(rows.view(self.dtype), grid.view(self.dtype), False)
        rows = fft.irfft(rows, norm="forward", workers=thread_count())
        crop(rows, *self.corrections, image.shape[1] // 2, image)

    def _sample(self, grid: Array) -> Array:
        lines = self._empty_lines()
        self._interpolate(False, grid, lines)
        return lines

    def _spread(self, lines: Array) -> Array:
        grid = self._empty_grid()
        self._interpolate(True, grid, lines)
        return grid

    def _write_views(self, lines: Array, sinogram: Array) -> None:
        from scipy import fft

        views = empty((len(lines), self.period // 2 + 1), self._complex)
        fold(False)(lines, self._turns, self._counts, self._boxes, views.view(self.dtype))
        views = fft.irfft(views, norm="forward", workers=thread_count())
        crop(views, self.gains, np.ones(sinogram.shape[1], self.dtype), 0, sinogram)

    def _read_views(self, sinogram: Array) -> Array:
        """The transpose of `_write_views`."""
        from scipy import fft

        views = empty((len(sinogram), self.period), self.dtype)
        pad(sinogram, self.gains, np.ones(sinogram.shape[1], self.dtype), 0, views)
        views, lines = fft.rfft(views, workers=thread_count()), self._empty_lines()
        fold(True)(lines, self._turns, self._counts, self._boxes, views.view(self.dtype))
        return lines

    def _interpolate(self, adjoint: bool, grid: Array, lines: Array) -> None:
        tables = (self._weights, self._turns, self._counts, self._order)
        for parity in range(1 + adjoint):
            interpolate(adjoint)(grid.view(self.dtype), *tables, parity, lines)

    @property
    def _complex(self) -> np.dtype[np.complexfloating]:
        return np.result_type(self.dtype, np.complex64)

    def _empty_grid(self) -> Array:
        tall, wide = self.cells
        return empty((wide // 2 + 1 + 2 * HALO, tall + TAPS), self._complex)

    def _empty_lines(self) -> Array:
        return empty((self.n_views, 2 * self._counts.max()), self.dtype)


# The kernels. Complex arrays come as real ones, with the two parts in turn.
#
# Frequencies and phases are 64-bit fractions of a turn, so that they wrap as they should by
# overflowing. A view is a row of ``turns``: its step down the grid, its step across it, and the
# step of its phase. A line is the ``counts[view]`` samples that such steps reach from zero.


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
def cell_of(turn: int, period: int) -> tuple[int, int]:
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
                    first, last = samples_within(top, bottom, half, leg, density, count)
                    for at in range(coming + 2 * first, coming + 2 * last, _LINE):
                        v.prefetch(lines, at)
                    for k in range(first, last):
                        row, row_phase = cell_of(abs(k * down), 2 * half)
                        column, phase = cell_of(k * sign * across - back, period)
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
def samples_within(
    top: float, bottom: float, half: int, leg: int, density: float, count: int
) -> tuple[int, int]:
    """A line's first sample between two rows of the grid on one of its legs, and the end."""
    low, high = (half - bottom, half - top) if leg % 2 else (top, bottom)
    first, last = (leg * half + low) * density, (leg * half + high) * density
    return int(np.ceil(min(first, count))), int(np.ceil(min(last, count)))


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
