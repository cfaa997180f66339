"""Some rows of a system, and the updates of SART and ART that need them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fastel._checks import Array, native
from fastel._jit import inline, serial

# A line runs along a pixel edge if its slope, and its distance in pixels, are below these.
EDGE_SLOPE, EDGE_DISTANCE = 1e-5, 0.02
# ASTRA's SART skips a pixel in a ray when the product of their total weights is this small.
_LEAST_PRODUCT = np.float32(1e-3)
_BLOCK, _GAP = 512, 8


class Rows(NamedTuple):
    """The three arrays of a CSR matrix."""

    starts: Array
    pixels: Array
    weights: Array

    @classmethod
    def of(cls, csr: Any) -> Rows:
        return cls(native(csr.indptr, np.uint64), native(csr.indices, np.uint32), csr.data)

    @classmethod
    def empty(cls, count: int, room: int) -> Rows:
        """Space for ``count`` rows of ``room`` entries."""
        pixels, weights = (np.empty(count * room, kind) for kind in (np.uint32, np.float32))
        return cls(np.zeros(count + 1, np.uint64), pixels, weights)

    def trimmed(self) -> Rows:
        return Rows(self.starts, self.pixels[: self.starts[-1]], self.weights[: self.starts[-1]])

    def csr(self, columns: int) -> Any:
        from scipy import sparse

        return sparse.csr_matrix(self[::-1], (len(self.starts) - 1, columns))


class SartImage:
    """An image laid out for `sart_view`: each value beside its total weight in the present view.

    Gaps keep the pixels of a column out of one cache set. A weight of -1 marks a masked pixel.
    """

    def __init__(self, image: Array, free: Array) -> None:
        self._size = image.size
        blocks = -(-image.size // _BLOCK)
        self._blocks = np.zeros((blocks, _BLOCK + _GAP, 2), np.float32)
        for column, values in enumerate((image, free - np.float32(1))):
            self._blocks[:, :_BLOCK, column] = np.resize(values, (blocks, _BLOCK))
        self.state = self._blocks.reshape(-1, 2)

    def values(self) -> Array:
        return self._blocks[:, :_BLOCK, 0].reshape(-1)[: self._size]


@inline
def _slot(pixel: int) -> Any:
    return np.uint64(pixel) + np.uint64(pixel) // np.uint64(_BLOCK) * np.uint64(_GAP)


@serial
def sart_view(
    starts: Array,
    pixels: Array,
    weights: Array,
    measured: Array,
    active: Array,
    relaxation: float,
    low: float,
    high: float,
    state: Array,
) -> None:
    """Update the state of a `SartImage` from the ``active`` rays of one view."""
    lengths, residual = np.zeros(len(measured), np.float32), measured.copy()
    for ray in range(len(measured)):
        if active[ray]:
            length = total = np.float32(0)
            for k in range(starts[ray], starts[ray + 1]):
                slot, weight = _slot(pixels[k]), weights[k]
                if state[slot, 1] >= 0:
                    length += weight
                    total += weight * state[slot, 0]
                    state[slot, 1] += weight
            lengths[ray] = length
            residual[ray] -= total
    for ray in range(len(measured)):
        if active[ray]:
            length, step = lengths[ray], np.float32(relaxation) * residual[ray]
            for k in range(starts[ray], starts[ray + 1]):
                slot = _slot(pixels[k])
                product = length * state[slot, 1]
                if product > _LEAST_PRODUCT:
                    state[slot, 0] += step * weights[k] / product
    floor, ceiling = np.float32(low), np.float32(high)
    for index in range(len(state)):
        state[index, 0] = _clip(state[index, 0], floor, ceiling)
        state[index, 1] = _clip(state[index, 1], np.float32(-1), np.float32(0))


@inline
def _clip(value: Any, low: Any, high: Any) -> Any:
    value = low if value < low else value
    return high if value > high else value


@serial(reorder=True)
def art_rays(
    starts: Array,
    pixels: Array,
    weights: Array,
    measured: Array,
    free: Array,
    relaxation: float,
    low: float,
    high: float,
    image: Array,
) -> None:
    """Update the ``free`` pixels of a flat image from one ray after another."""
    floor, ceiling = np.float32(low), np.float32(high)
    for ray in range(len(measured)):
        norm = total = np.float32(0)
        for k in range(starts[ray], starts[ray + 1]):
            if free[pixels[k]]:
                norm += weights[k] * weights[k]
                total += weights[k] * image[pixels[k]]
        if norm > 0:
            step = np.float32(relaxation) * (measured[ray] - total) / norm
            for k in range(starts[ray], starts[ray + 1]):
                if free[pixels[k]]:
                    image[pixels[k]] = _clip(image[pixels[k]] + step * weights[k], floor, ceiling)
