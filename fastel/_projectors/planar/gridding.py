"""Parallel-beam projection through the Fourier slice theorem, by a non-uniform FFT.

A view's spectrum is a line through the image's, times the spectrum of a pixel's footprint. The
lines are interpolated from an oversampled grid with Kaiser-Bessel weights. They run on past the
detector's Nyquist frequency and are folded back, as sampling folds them in the ray tracer.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import Geometry, cross
from fastel._projectors.planar import gridding_kernels as kernels
from fastel._projectors.planar.gridding_kernels import HALO, PHASE_BITS, TAPS
from fastel._projectors.planar.lines import Grid
from fastel._projectors.protocol import System
from fastel._runtime.pool import empty, in_place
from fastel._runtime.threads import thread_count

_OVERSAMPLING = 1.25  # with six taps, this interpolates to 2e-4
# The shape of the weights that aliases least, by the formula of Beatty, Nishimura and Pauly.
_BETA = np.pi * np.sqrt((TAPS * (1 - 0.5 / _OVERSAMPLING)) ** 2 - 0.8)
_GUARD = 8  # pixels and bins between a view and its periodic copy, in which ringing dies down

# Nanoseconds on one core for a forward and an adjoint. They are fixed, so that every machine
# makes the same choice and gives the same result.
_TRACED_PIXEL, _CELL, _SAMPLE, _BIN = 0.4, 14, 30, 6
_LEAST_GAIN = 2  # the ray tracer still has to correct it
_LEAST_TRACING = 5e7  # a quicker job is over before these kernels are compiled


@functools.cache
def _weights(dtype: np.dtype[np.floating]) -> Array:
    """The weights of the taps, for each place in a cell."""
    places = (np.arange(2**PHASE_BITS)[:, None] + 0.5) / 2**PHASE_BITS
    x = (np.arange(TAPS) - (TAPS // 2 - 1) - places) / (TAPS / 2)
    return (np.i0(_BETA * np.sqrt(1 - x * x)) * _BETA / (TAPS * np.sinh(_BETA))).astype(dtype)


def _correction(side: int, period: int) -> Array:
    """One over the transform of the weights, at each pixel along a side."""
    root = np.sqrt(_BETA**2 - (np.pi * TAPS * (np.arange(side) - side // 2) / period) ** 2)
    return root / np.sinh(root) * np.sinh(_BETA) / _BETA


def _even_length(least: float) -> int:
    """A quick length for a real transform that has a sample at the Nyquist frequency."""
    from scipy import fft

    return 2 * int(fft.next_fast_len(math.ceil(least / 2), real=True))


def _fixed_point(turns: Array) -> Array:
    return np.round((turns - np.round(turns)) * 2.0**62).astype(np.int64) << 2


def cheaper(
    geometry: Geometry, grid: Grid, kernel: str, dtype: np.dtype[np.floating]
) -> Gridded | None:
    """The gridded system of a scan, if it is worth having beside the ray tracer."""
    if geometry._divergent:
        return None
    rays_per_pixel = max(grid.pixel_size / geometry._pixel_size(), 1)
    tracing = _TRACED_PIXEL * math.prod(grid.shape) * geometry.n_views * rays_per_pixel
    if tracing < _LEAST_TRACING:
        return None
    gridded = Gridded(geometry, grid, kernel, dtype)
    return gridded if tracing > _LEAST_GAIN * gridded.cost else None


@dataclass(eq=False)
class Gridded(System):
    """Nearly the ray tracer's system, for a few numbers a view. The adjoint is its exact transpose.

    It lacks the part of the footprint's spectrum beyond ``reach``, in cycles per pixel along the
    nearer axis. By 0.75 the main lobe is spent, and the side lobes would cost more than they add.
    """

    geometry: Geometry
    grid: Grid
    kernel: str
    dtype: np.dtype[np.floating]
    reach: float = 0.75

    def __post_init__(self) -> None:
        bins, size = self.geometry.n_detectors, self.grid.pixel_size
        self.image_shape, self.data_shape = self.grid.shape, (self.geometry.n_views, bins)
        self._cells = [_even_length(max(_OVERSAMPLING * n, 4 * TAPS)) for n in self.grid.shape]
        self._corrections = [
            _correction(*sizes).astype(self.dtype)
            for sizes in zip(self.grid.shape, self._cells, strict=True)
        ]

        # In bins: the moves from column to column and row to row, the axis, and the middle pixel.
        ray, middle, step = np.split(self.geometry._vectors(), 3, axis=1)
        moves = size * ray[:, ::-1] / cross(step, ray)[:, None]
        axis = (bins - 1) / 2 - cross(middle, ray) / cross(step, ray)
        sides = np.array(self.grid.shape[::-1])
        origin = axis + moves @ (sides // 2 - (sides - 1) / 2)
        # No bin may see a periodic copy of the image's shadow.
        apart = np.abs(moves) @ (sides / 2 + _GUARD) + np.maximum(axis, bins - axis) + _GUARD
        self._period = period = _even_length(max(apart.max(), bins))
        self._gains = (size * np.hypot(*moves.T) / period).astype(self.dtype)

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
        views = _SAMPLE * float(self._counts.max()) + _BIN * self._period
        return _CELL * math.prod(self._cells) + self.n_views * views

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

    def _transform(self, image: Array) -> Array:
        """The half spectrum of an image, transposed, with borders that continue it."""
        from scipy import fft

        tall, wide = self._cells
        rows = empty((len(image), wide), self.dtype)
        kernels.pad(image, *self._corrections, image.shape[1] // 2, rows)
        rows, grid = fft.rfft(rows, workers=thread_count()), self._empty_grid()
        kernels.transpose(rows.view(self.dtype), grid.view(self.dtype), True)
        grid[:HALO] = grid[2 * HALO : HALO : -1].conj()
        grid[-HALO:] = grid[-HALO - 2 : -2 * HALO - 2 : -1].conj()
        in_place(fft.fft, grid[:, :tall], workers=thread_count())
        grid[:, tall:] = grid[:, :TAPS]
        return grid

    def _write_image(self, grid: Array, image: Array) -> None:
        """The transpose of `_transform`."""
        from scipy import fft

        tall, wide = self._cells
        grid[:, :TAPS] += grid[:, tall:]
        in_place(fft.ifft, grid[:, :tall], norm="forward", workers=thread_count())
        grid[HALO : 2 * HALO + 1] += grid[HALO::-1].conj()
        grid[-2 * HALO - 1 : -HALO] += grid[: -HALO - 2 : -1].conj()
        rows = empty((len(image), wide // 2 + 1), grid.dtype)
        kernels.transpose(rows.view(self.dtype), grid.view(self.dtype), False)
        rows = fft.irfft(rows, norm="forward", workers=thread_count())
        kernels.crop(rows, *self._corrections, image.shape[1] // 2, image)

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

        views = empty((len(lines), self._period // 2 + 1), self._complex)
        kernels.fold(False)(lines, self._turns, self._counts, self._boxes, views.view(self.dtype))
        views = fft.irfft(views, norm="forward", workers=thread_count())
        kernels.crop(views, self._gains, np.ones(sinogram.shape[1], self.dtype), 0, sinogram)

    def _read_views(self, sinogram: Array) -> Array:
        """The transpose of `_write_views`."""
        from scipy import fft

        views = empty((len(sinogram), self._period), self.dtype)
        kernels.pad(sinogram, self._gains, np.ones(sinogram.shape[1], self.dtype), 0, views)
        views, lines = fft.rfft(views, workers=thread_count()), self._empty_lines()
        kernels.fold(True)(lines, self._turns, self._counts, self._boxes, views.view(self.dtype))
        return lines

    def _interpolate(self, adjoint: bool, grid: Array, lines: Array) -> None:
        tables = (_weights(self.dtype).ravel(), self._turns, self._counts, self._order)
        for parity in range(1 + adjoint):
            kernels.interpolate(adjoint)(grid.view(self.dtype), *tables, parity, lines)

    @property
    def _complex(self) -> np.dtype[np.complexfloating]:
        return np.result_type(self.dtype, np.complex64)

    def _empty_grid(self) -> Array:
        tall, wide = self._cells
        return empty((wide // 2 + 1 + 2 * HALO, tall + TAPS), self._complex)

    def _empty_lines(self) -> Array:
        return empty((self.n_views, 2 * self._counts.max()), self.dtype)
