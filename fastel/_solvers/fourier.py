"""A preconditioner that inverts the whole Hessian as if it were a convolution."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._jit import thread_count
from fastel._penalties import Frozen
from fastel._solvers.cg import Map
from fastel._solvers.curvature import Curvature

_SOFTEN = 0.3  # the penalty is weakest at edges, where convergence matters most
_RENEW = 4  # iterations
_THREADED = 400 * 400  # below this, the transform's own threads lose to ours


def _frequencies(count: int, dtype: np.dtype[np.floating]) -> Array:
    return np.arange(count, dtype=dtype) / (2 * count)


def _second_difference(frequency: Array) -> Array:
    return 4 * np.sin(np.pi * frequency) ** 2


class Fourier:
    """A cosine transform for the uniform part, and a diagonal for pixels that edges have freed.

    ``axial`` holds the weights of a penalty's first and second differences across slices, relative
    to those within one. A volume that is solved whole is transformed along that axis too.
    """

    def __init__(self, curvature: Curvature, alpha: float, axial: tuple[float, float]) -> None:
        from scipy import fft

        self._fft, self._curvature, self._alpha = fft, curvature, alpha
        A, dtype = curvature.A, curvature.A.dtype
        self._shape = tuple(fft.next_fast_len(n, real=True) for n in A.image_shape)
        self._axial = axial if len(self._shape) == 3 else (0.0, 0.0)
        deep, down, across = np.ix_(*(_frequencies(n, dtype) for n in (1, *self._shape)[-3:]))
        self._data = curvature.spectrum(np.hypot(down, across), deep).astype(dtype)
        self._waves = [_second_difference(frequency) for frequency in (deep, down, across)]
        self._level = float(1 / np.mean(1 / self._data))
        self._age = _RENEW

    def update(self, frozen: Frozen, coming: int, left: int) -> Map:
        """The preconditioner for the ``coming`` iterations."""
        if self._age >= _RENEW:
            self._age, dtype = 0, self._data.dtype
            gain = (self._alpha / self._curvature.diagonal)[:, None, None]
            typical = frozen.typical()
            if len(self._shape) == 3:
                typical = typical.mean(axis=1, keepdims=True)
            own, first, second = (_SOFTEN * gain * typical[:, :, None, None]).astype(dtype)
            (deep, down, across), (slope, bend) = self._waves, self._axial
            own_and_deep = own + deep * (slope * first + bend * second * deep)
            symbol = self._data + (own_and_deep + down * (first + second * down))
            symbol += across * (first + second * across)
            self._inverse = np.reciprocal(symbol, out=symbol)
            freed = frozen.diagonal()
            freed *= gain.astype(dtype)
            freed += self._level
            np.reciprocal(freed, out=freed)
            freed -= 1 / (self._level + own + (4 + 2 * slope) * first + (12 + 6 * bend) * second)
            self._freed = np.maximum(freed, 0, out=freed)
        self._age += coming
        return self._apply

    def _apply(self, residual: Array) -> Array:
        workers = thread_count() if residual.size > _THREADED else 1
        axes = range(3 - len(self._shape), 3)
        spectrum = self._fft.dctn(residual, s=self._shape, axes=axes, workers=workers)
        spectrum *= self._inverse
        smooth = self._fft.idctn(spectrum, axes=axes, overwrite_x=True, workers=workers)
        result = residual * self._freed
        result += smooth[tuple(map(slice, residual.shape))]
        return result
