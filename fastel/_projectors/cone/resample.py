"""Views on a rolled or tilted detector, as a level one would have seen them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fastel._checks import Array, native
from fastel._projectors.cone import orbit
from fastel._projectors.cone.views import Views
from fastel._runtime.jit import Worker, inline, parallel, split


class Projections(Protocol):
    """(rows, views, columns), of which only ``data[:, start:stop]`` is taken."""

    def __getitem__(self, key: tuple[slice, slice], /) -> Array: ...


@inline
def _cubic(place: float, count: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The indices and weights of Catmull-Rom interpolation, which blurs far less than linear."""
    place = min(max(place, 0), count - 1)
    at = int(place)
    t, s = place - at, 1 - (place - at)
    return (
        (max(at - 1, 0), at, min(at + 1, count - 1), min(at + 2, count - 1)),
        (-0.5 * t * s * s, s + t * s * (1 - 1.5 * t), t + t * s * (1 - 1.5 * s), -0.5 * t * t * s),
    )


@parallel
def _resample(worker: Worker, data: Array, onto: Array, out: Array) -> None:
    for line in split(worker, out.shape[0] * out.shape[1]):
        view, row = divmod(line, len(out))
        to = onto[view]
        for column in range(out.shape[2]):
            inverse = 1 / (to[2, 0] + to[2, 1] * row + to[2, 2] * column)
            y, down = _cubic((to[0, 0] + to[0, 1] * row + to[0, 2] * column) * inverse, len(data))
            x, along = _cubic(
                (to[1, 0] + to[1, 1] * row + to[1, 2] * column) * inverse, data.shape[2]
            )
            total = 0.0
            for j in range(4):
                for i in range(4):
                    total += down[j] * along[i] * data[np.uint64(y[j]), view, np.uint64(x[i])]
            out[row, view, column] = total


def straight_blocks(
    views: Views, data: Projections, dtype: np.dtype[np.floating]
) -> tuple[Views, Callable[[slice], Array]]:
    """The scan on a level detector whose rows rise along z, and a reader of its views."""
    flat, resampled = orbit.straightened(views)
    flat, order = flat.rising()

    def read(part: slice) -> Array:
        block = data[:, part]
        if not resampled:
            return block[order]
        out = np.empty((flat.shape[0], block.shape[1], flat.shape[1]), dtype)
        _resample(native(block, dtype), flat[part].onto(views[part]), out)
        return out

    return flat, read
