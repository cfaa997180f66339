"""FBP of stacks by gridding, with a slice in each lane of a vector.

It is `fbp.filtered` followed by `Gridded.adjoint`, to rounding. One set of weights and twiddles
serves all lanes, and three kernels each take their part through all its steps while it is in cache.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._projectors import fourier as f
from fastel._projectors.fourier import CELL, LANES, Complex, Plan
from fastel._projectors.gridding import HALO, TAPS, Gridded, Lines, cell_of, samples_within
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split
from fastel._runtime.threads import thread_count

FEWEST = 3
"""The slices from which a block is quicker than one after another."""

_BAND = 32  # rows of the grid that a worker fills at once
_TILE = 64  # values that are moved between slices and lanes while they stay in the first cache
_AHEAD = 12  # cells that are prefetched, of a walk across rows


class Ramp(NamedTuple):
    """How views are filtered."""

    weights: Array
    """(views, bins), or (views, 1)."""
    fade: Array
    """Continues a view beyond its ends."""
    response: Array
    """At each frequency of a complex transform."""
    margin: int
    """The bins that are kept beyond each end."""


@inline
def _clear(cells: Array, first: int, stop: int) -> None:
    for at in range(first * CELL, stop * CELL, LANES):
        v.store(cells, at, f.zeros(cells))


@inline
def _read_pair(data: Array, first: int, ramp: Ramp, cells: Array) -> None:
    """Two weighted views of each slice as one complex one, from ``margin`` on, continued."""
    (slices, views, bins), length, tail = data.shape, len(ramp.response), len(ramp.fade)
    _clear(cells, 0, length)
    for tile in range(0, bins, _TILE):
        for view in range(first, min(first + 2, views)):
            for lane in range(slices):
                source, at = data[lane, view, tile:], (ramp.margin + tile) * CELL + lane
                for index in range(min(_TILE, bins - tile)):
                    cells[np.uint64(at + (view - first) * LANES + index * CELL)] = source[index]
    one, other = ramp.weights[first], ramp.weights[min(first + 1, views - 1)]
    for index in range(bins):
        at, which = (ramp.margin + index) * CELL, np.uint64(min(index, len(one) - 1))
        z = f.load(cells, at)
        f.store(cells, at, (z[0] * one[which], z[1] * other[which]))
    left, right = f.load(cells, ramp.margin * CELL), f.load(cells, (ramp.margin + bins - 1) * CELL)
    for index in range(tail):
        before = ramp.margin - 1 - index + (length if index >= ramp.margin else 0)
        f.store(cells, before * CELL, f.scaled(left, ramp.fade[index]))
        f.store(cells, (ramp.margin + bins + index) * CELL, f.scaled(right, ramp.fade[index]))


@parallel
def _filter(
    worker: Worker,
    data: Array,
    ramp: Ramp,
    padded: Plan,
    periodic: Plan,
    spectra: Array,
    scratch: Array,
) -> None:
    """The half spectra of the filtered views. The response is in the order of its plan."""
    cells, period, kept = scratch[worker[0]], len(periodic.places), data.shape[2] + 2 * ramp.margin
    for pair in split(worker, len(spectra) // 2):
        _read_pair(data, 2 * pair, ramp, cells)
        for stage in range(3):  # one call of the transform compiles in a third of the time
            f.transform(cells, periodic if stage == 2 else padded, stage == 1)
            if stage == 0:  # with the two parts swapped, the forward transform is the inverse
                for index, gain in enumerate(ramp.response):
                    z = f.scaled(f.load(cells, index * CELL), gain)
                    f.store(cells, index * CELL, (z[1], z[0]))
            elif stage == 1:
                _clear(cells, kept, period)
        for k in range(period // 2 + 1):
            a = f.load(cells, periodic.places[k])
            b = f.load(cells, periodic.places[period - k if k else 0])
            f.store(spectra[2 * pair + 1], k * CELL, (a[0] + b[0], a[1] - b[1]))
            f.store(spectra[2 * pair], k * CELL, (a[1] + b[1], b[0] - a[0]))


@inline
def _add_sample(
    band: Array, top: int, bottom: int, cell: tuple[int, int, int, int], weights: Array, z: Complex
) -> None:
    """Add to those of a sample's cells that lie in the band's rows."""
    row, row_phase, column, phase = cell
    across = weights[np.uint64(phase) :]
    shares = (
        f.scaled(z, across[0]),
        f.scaled(z, across[1]),
        f.scaled(z, across[2]),
        f.scaled(z, across[3]),
        f.scaled(z, across[4]),
        f.scaled(z, across[5]),
    )
    for tap in range(max(top - row, 0), min(bottom - row, TAPS)):
        at = (row + tap - top) * band.shape[1] + column * CELL
        weight = weights[np.uint64(row_phase + tap)]
        for k in range(TAPS):
            f.store(band, at + k * CELL, f.added(shares[k], weight, f.load(band, at + k * CELL)))


@inline
def _spread(spectra: Array, lines: Lines, tall: int, half: int, rows: range, band: Array) -> None:
    """Add every view's samples to some rows of the grid, which count from its halo."""
    turns, order, factors = lines.turns, lines.order, lines.factors
    back, lead = np.int64((TAPS // 2 - 1) / tall * 2.0**64), HALO - TAPS // 2 + 1
    period = 2 * (spectra.shape[1] // CELL - 1)
    # A little more than the rows that reach the band, so that rounding loses no sample.
    low, high = max(rows.start - lead - TAPS + 0.9, 0), min(rows.stop - lead + 0.1, half)
    for index, view in enumerate(order):
        # The next view crosses the band at nearly the same samples.
        coming = order[min(index + 1, len(order) - 1)]
        down, across, count = abs(turns[view, 0]), turns[view, 1], lines.counts[view]
        density = 2.0**63 / max(down, 1) / half
        for leg in range(int(count / (density * half)) + 1):
            sign = 1 - 2 * ((leg + (turns[view, 0] < 0)) % 2)
            first, last = samples_within(low, high, half, leg, density, count)
            alias = first % period
            for k in range(first, last):
                mirrored = 2 * alias >= period
                at = (period - alias if mirrored else alias) * CELL
                alias = alias + 1 if alias + 1 < period else 0
                v.prefetch(spectra, coming * spectra.shape[1] + at)
                v.prefetch(factors, coming * factors.shape[1] + 2 * k)
                z, factor = f.load(spectra, view * spectra.shape[1] + at), factors[np.uint64(view)]
                z = z[0], f.zeros(band) - z[1] if mirrored else z[1]
                z = f.times(z, factor[np.uint64(2 * k)], factor[np.uint64(2 * k + 1)])
                z = z[0], f.zeros(band) - z[1] if sign < 0 else z[1]
                row, row_phase = cell_of(abs(k * down), 2 * half)
                column, phase = cell_of(k * sign * across - back, tall)
                cell = row + lead, row_phase, column, phase
                _add_sample(band, rows.start, rows.stop, cell, lines.weights, z)


@parallel
def _grid(
    worker: Worker, spectra: Array, lines: Lines, how: Plan, halfway: Array, scratch: Array
) -> None:
    """Grid the spectra, and transform the grid's rows to the image's, which are its columns."""
    band, tall, height = scratch[worker[0]], len(how.places), halfway.shape[1] // CELL
    # In turn, since bands near zero hold the most samples.
    for top in range(worker[0] * _BAND, len(halfway), worker[1] * _BAND):
        rows = range(top, min(top + _BAND, len(halfway)))
        _clear(band, 0, len(rows) * band.shape[1] // CELL)
        _spread(spectra, lines, tall, len(halfway) - 1 - 2 * HALO, rows, band)
        for row in rows:
            cells = band[row - top]
            for at in range(0, TAPS * CELL, CELL):
                f.store(cells, at, f.added(f.load(cells, tall * CELL + at), 1.0, f.load(cells, at)))
            f.transform(cells, how, False)
            for index in range(height):
                k = lines.middle - index + (tall if index > lines.middle else 0)
                f.store(halfway[row], index * CELL, f.load(cells, how.places[np.uint64(k)]))


@inline
def _mirrored(halfway: Array, k: int, row: int) -> tuple[Complex, Complex]:
    """The spectrum of one of the image's rows plus i times the next, at ``k`` and at ``-k``."""
    at = (HALO + k) * halfway.shape[1] + row * CELL
    a, b = f.load(halfway, at), f.load(halfway, at + CELL)
    for cell in range(2):
        v.prefetch(halfway, at + _AHEAD * halfway.shape[1] + cell * CELL)
    return (a[0] - b[1], a[1] + b[0]), (a[0] + b[1], b[0] - a[1])


@parallel
def _finish(
    worker: Worker,
    halfway: Array,
    how: Plan,
    corrections: tuple[Array, Array],
    images: Array,
    scratch: Array,
) -> None:
    """Transform the image's rows, two at a time, and correct them for the gridding's weights."""
    cells, wide, (slices, height, width) = scratch[worker[0]], len(how.places), images.shape
    for pair in split(worker, (height + 1) // 2):
        # Each frequency goes to its opposite's place, which makes the transform the inverse.
        for k in range(1, wide // 2):
            up, down = _mirrored(halfway, k, 2 * pair)
            f.store(cells, how.places[wide - k], up)
            f.store(cells, how.places[k], down)
        for k in (0, wide // 2):
            f.store(cells, how.places[k], (f.zeros(cells), f.zeros(cells)))
        for beyond in range(HALO + 1):
            for k in (-beyond, wide // 2 + beyond):
                up, down = _mirrored(halfway, k, 2 * pair)
                for at, z in ((how.places[-k % wide], up), (how.places[k % wide], down)):
                    f.store(cells, at, f.added(z, 1.0, f.load(cells, at)))
        f.transform(cells, how, True)
        for start, stop, shift in ((0, width // 2, wide), (width // 2, width, 0)):
            for tile in range(start, stop, _TILE):
                at, across = (tile - width // 2 + shift) * CELL, corrections[1][tile:]
                for row in range(2 * pair, min(2 * pair + 2, height)):
                    for lane in range(slices):
                        target, gain = images[lane, row, tile:], corrections[0][row]
                        first = at + row % 2 * LANES + lane
                        for index in range(min(_TILE, stop - tile)):
                            value = cells[np.uint64(first + index * CELL)]
                            target[index] = value * gain * across[index]


def _shapes(A: Gridded, length: int) -> list[tuple[int, ...]]:
    """Of the views' spectra, the half transformed grid, and the workers' bands and rows."""
    (tall, wide), workers = A.cells, thread_count()
    return [
        (A.n_views + A.n_views % 2, (A.period // 2 + 1) * CELL),
        (wide // 2 + 1 + 2 * HALO, (A.image_shape[0] + 1 | 1) * CELL),
        (workers, _BAND, (tall + TAPS | 1) * CELL),
        (workers, max(length, A.period, wide) * CELL),
    ]


def scratch_bytes(A: Gridded, length: int) -> int:
    """What `reconstruct` holds, with a filter of that length."""
    return sum(map(math.prod, _shapes(A, length))) * A.dtype.itemsize + A.lines_bytes


def reconstruct(A: Gridded, data: Array, ramp: Ramp, images: Array) -> None:
    """Fill the images, `LANES` at a time. The system's detector includes the ramp's margin."""
    length, lines = len(ramp.response), A.lines()
    padded, periodic, down, across = (f.plan(n, A.dtype) for n in (length, A.period, *A.cells))
    response = np.empty_like(ramp.response)
    response[padded.places // CELL] = ramp.response / (2 * length)  # 2: parting a pair of views
    ramp = ramp._replace(weights=ramp.weights * A.gains[:, None], response=response)
    spectra, halfway, bands, rows = (v.aligned_zeros(s, A.dtype) for s in _shapes(A, length))
    for start in range(0, len(data), LANES):
        _filter(data[start : start + LANES], ramp, padded, periodic, spectra, rows)
        _grid(spectra, lines, down, halfway, bands)
        _finish(halfway, across, tuple(A.corrections), images[start : start + LANES], rows)
