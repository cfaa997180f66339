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


class Fourier:
    """A cosine transform for the uniform part, and a diagonal for pixels that edges have freed."""

    def __init__(self, curvature: Curvature, alpha: float) -> None:
        from scipy import fft

        self._fft, self._curvature, self._alpha = fft, curvature, alpha
        self._shape = tuple(fft.next_fast_len(n, real=True) for n in curvature.A.image_shape)
        dtype = curvature.A.dtype
        down, across = (np.arange(n, dtype=dtype) / (2 * n) for n in self._shape)
        self._data = curvature.spectrum(np.hypot(down[:, None], across)).astype(dtype)
        self._down = 4 * np.sin(np.pi * down[:, None]) ** 2
        self._across = 4 * np.sin(np.pi * across) ** 2
        self._level = float(1 / np.mean(1 / self._data))
        self._age = _RENEW

    def update(self, frozen: Frozen, coming: int, left: int) -> Map:
        """The preconditioner for the ``coming`` iterations."""
        if self._age >= _RENEW:
            self._age, dtype = 0, self._data.dtype
            gain = (self._alpha / self._curvature.diagonal)[:, None, None]
            own, first, second = (_SOFTEN * gain * frozen.typical()[:, :, None, None]).astype(dtype)
            symbol = self._data + (own + self._down * (first + second * self._down))
            symbol += self._across * (first + second * self._across)
            self._inverse = np.reciprocal(symbol, out=symbol)
            freed = frozen.diagonal()
            freed *= gain.astype(dtype)
            freed += self._level
            np.reciprocal(freed, out=freed)
            freed -= 1 / (self._level + own + 4 * first + 12 * second)
            self._freed = np.maximum(freed, 0, out=freed)
        self._age += coming
        return self._apply

    def _apply(self, residual: Array) -> Array:
        options = {"axes": (1, 2), "workers": thread_count() if residual.size > _THREADED else 1}
        spectrum = self._fft.dctn(residual, s=self._shape, **options)
        spectrum *= self._inverse
        smooth = self._fft.idctn(spectrum, overwrite_x=True, **options)
        result = residual * self._freed
        result += smooth[:, : residual.shape[1], : residual.shape[2]]
        return result
