"""A preconditioner that inverts the whole Hessian as if it were a convolution."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._penalties.base import Frozen
from fastel._runtime import simd
from fastel._runtime.jit import Worker, parallel, split
from fastel._runtime.pool import empty, empty_like, in_place
from fastel._runtime.threads import by_rows, transform_threads
from fastel._solvers.problem import Problem
from fastel._solvers.vectors import Map

_SOFTEN = 0.3  # the penalty is weakest at edges, where convergence matters most
_STRIPES = 6 / 16  # the diagonal of squared second differences, over their response to stripes
_ALONG_EDGES = 2.0  # the smoothing passes about half of what is there
_RENEW = 5  # iterations


class Cosines:
    """The cosine transform of a problem's images, and the data term's `spectrum` in it.

    A volume that is solved whole is transformed across its slices too.
    """

    def __init__(self, problem: Problem) -> None:
        from scipy import fft

        self._fft, dtype = fft, problem.A.dtype
        self.shape = tuple(fft.next_fast_len(n, real=True) for n in problem.A.image_shape)
        sides = (1, *self.shape)[-3:]
        frequencies = np.ix_(*(np.arange(n, dtype=dtype) / (2 * n) for n in sides))
        self.waves = [4 * np.sin(np.pi * frequency) ** 2 for frequency in frequencies]
        """The spectrum of ``D* D`` along each axis."""

        def fill(data: Array, deep: Array, down: Array, across: Array) -> float:
            data[...] = problem.spectrum(np.sqrt(down**2 + across**2), deep)
            return float(np.sum(1 / data))

        self.spectrum = np.empty(sides, dtype)
        self.level = self.spectrum.size / sum(by_rows(fill, self.spectrum, *frequencies))
        """Its harmonic mean."""

    def convolve(self, images: Array, gains: Array) -> Array:
        """The filtered images, in a corner of the array that is returned."""
        *sides, columns = (len(images), *self.shape)[-3:]
        # Rows that are a power of two apart share cache sets, which slows the transform by half.
        room = empty((*sides, simd.odd_lines(columns, images.dtype)), images.dtype)
        work, (slices, rows, width) = room[..., :columns], images.shape
        by_rows(np.copyto, work[:slices, :rows, :width], images)
        work[slices:] = work[:, rows:] = work[..., width:] = 0
        options = {"axes": range(3 - len(self.shape), 3), "workers": transform_threads(images)}
        in_place(self._fft.dctn, work, **options)
        by_rows(lambda values, gains: np.multiply(values, gains, out=values), work, gains)
        in_place(self._fft.idctn, work, **options)
        return room


class Fourier:
    """A cosine transform for the uniform part, and local terms for pixels that edges have freed.

    One is a diagonal. The other two serve edges along a column or a row, where the penalty is weak
    in one direction only: the slowest errors are sharp across such an edge, and smooth along it.

    ``axial`` holds the weights of a penalty's first and second differences across slices, relative
    to those within one.
    """

    def __init__(self, problem: Problem, alpha: float, axial: tuple[float, float]) -> None:
        self._gain = (alpha / problem.diagonal).astype(problem.A.dtype)[:, None, None]
        self._cosines = cosines = Cosines(problem)
        self._shape, self._data, self._level = cosines.shape, cosines.spectrum, cosines.level
        self._axial = axial if len(self._shape) == 3 else (0.0, 0.0)
        self._age = _RENEW

    def update(self, frozen: Frozen, coming: int, left: int) -> Map:
        """The preconditioner for the ``coming`` iterations."""
        if self._age >= _RENEW:
            self._age = 0
            self._renew(frozen)
        self._age += coming
        return self._apply

    def _renew(self, frozen: Frozen) -> None:
        typical, (first_z, second_z) = frozen.typical()[:, :, None, None], self._axial
        if len(self._shape) == 3:
            typical = typical.mean(axis=1, keepdims=True)
        own, first, second = (_SOFTEN * self._gain * typical).astype(self._data.dtype)
        uniform = self._level + own + (4 + 2 * first_z) * first + (12 + 6 * second_z) * second

        def invert(out: Array, data: Array, deep: Array, down: Array, across: Array) -> None:
            axial = deep * (first_z * first + second_z * second * deep)
            np.add(data, own + axial + down * (first + second * down), out=out)
            out += across * (first + second * across)
            np.reciprocal(out, out=out)

        def excess(stiffness: Array, gain: Array, uniform: Array) -> None:
            """How much more the inverse is at each pixel than the uniform one."""
            stiffness *= gain
            np.clip(stiffness, 0, np.inf, out=stiffness)
            stiffness += self._level
            np.divide(1, stiffness, out=stiffness)
            stiffness -= 1 / uniform
            np.clip(stiffness, 0, np.inf, out=stiffness)

        self._inverse = empty(np.broadcast_shapes(own.shape, self._data.shape), own.dtype)
        by_rows(invert, self._inverse, self._data, *self._cosines.waves)
        self._freed = frozen.diagonal()
        by_rows(excess, self._freed, self._gain, uniform)

        uniform_across = self._level + _STRIPES * (own + 4 * first + 16 * second)

        def across_edges(response: Array, stripes: Array) -> None:
            excess(response, _STRIPES * self._gain * stripes, uniform_across)
            response *= _ALONG_EDGES
            np.sqrt(response, out=response)

        rows, columns = (1 - np.arange(n, dtype=own.dtype) % 2 * 2 for n in self._freed.shape[1:])
        self._edges, pattern = [], empty_like(self._freed)
        for stripes in (columns, rows[:, None]):
            by_rows(np.copyto, pattern, stripes)
            self._edges.append(frozen.apply(pattern))
            by_rows(across_edges, self._edges[-1], stripes)

    def _apply(self, residual: Array) -> Array:
        room, (_, rows, width) = self._cosines.convolve(residual, self._inverse), residual.shape
        result = empty_like(residual)
        arrays = (result, room, residual, self._freed, *self._edges)
        _add_local(*(array.reshape(-1) for array in arrays), rows, width, *room.shape[1:])
        return result


@parallel(balance=True)
def _add_local(
    worker: Worker,
    out: Array,
    smooth: Array,
    r: Array,
    freed: Array,
    x: Array,
    y: Array,
    rows: int,
    columns: int,
    tall: int,
    wide: int,
) -> None:
    """``out = smooth + freed r + x S x r + y S y r``, where each ``S`` smooths along its edges.

    The slices of ``smooth`` are padded to ``tall`` by ``wide``.
    """
    half = r.dtype.type(0.5)
    for line in split(worker, len(out) // columns):
        at, padded = line * columns, (line // rows * tall + line % rows) * wide
        above, below = at - columns * (line % rows > 0), at + columns * (line % rows < rows - 1)
        for c in range(columns):
            i, a, b = np.uint64(at + c), np.uint64(above + c), np.uint64(below + c)
            down = x[i] * r[i] + half * (x[a] * r[a] + x[b] * r[b])
            local = freed[i] * r[i] + half * (x[i] * down + y[i] * y[i] * r[i])
            out[i] = smooth[np.uint64(padded + c)] + local
        for c in range(columns - 2):
            a, i, b = np.uint64(at + c), np.uint64(at + c + 1), np.uint64(at + c + 2)
            out[i] += half * half * y[i] * (y[a] * r[a] + y[b] * r[b])
