"""A penalty that learns, around each pixel, which patterns the image's patches share."""

from __future__ import annotations

import functools
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from fastel._checks import Array
from fastel._penalties import patch_kernels
from fastel._penalties.base import Banded, Builtin, Offset, Traits, geometric_mean, slice_scales
from fastel._penalties.patch_kernels import LAGS

_FLAT = 0.5  # the step, over the edge, below which first differences act quadratically
_LENGTHS = np.hypot(*LAGS.T)
_NEIGHBOURS = np.where(_LENGTHS < 2, 1 / _LENGTHS, 0)
# Each order of the axes that brings a plane across the slices into the last two places.
_ACROSS = ((1, 0, 2), (2, 1, 0))


@dataclass(frozen=True, kw_only=True)
class Patch(Builtin):
    """Lagged weights on 3 x 3 patches, for anatomy, fibres and other thin or curved detail.

    A patch pays little for what it shares with the patches around it, and much for all else:
    its weight is the inverse of their covariance, scaled to a fixed trace. So edges and lines are
    smoothed along their length, whatever their direction.

    Parameters
    ----------
    edge : float
        The step between pixels, as a share of ``scale``, from which a pattern is kept.
    flatten : float
        The weight of added absolute differences to the eight neighbours, which keep flat regions
        flat and stop edges from ringing.
    scale, slice_spacing
        As in `EL`.
    axial : float
        The weight of the same terms in the two planes across the slices. Zero leaves slices
        independent.

    Examples
    --------
    >>> import numpy as np, fastel
    >>> fastel.Patch().matrix(np.eye(6)).shape
    (36, 36)
    """

    edge: float = 0.02
    flatten: float = 0.05
    scale: float | None = None
    axial: float = 0.0
    slice_spacing: float = 1.0

    def _traits(self, common: Traits) -> Traits:
        return common._replace(edge_gradient=self.edge / Patch.edge, images=(26, 80))

    def _freeze(self, images: Array) -> Banded:
        units = 1 / (self.edge * slice_scales(images, self.scale, self.axial > 0))
        within = _Pairs(images, units, self.flatten)
        if not self.axial or len(images) == 1:
            return within
        turned = (np.ascontiguousarray(images.transpose(axes)) for axes in _ACROSS)
        across = [_Pairs(stack, np.full(len(stack), units[0]), self.flatten) for stack in turned]
        return _Planes(within, across, self.axial / self.slice_spacing**2)


class _Pairs(Banded):
    """Weighted squared differences between the pixels of each slice, up to two apart."""

    def __init__(self, images: Array, units: Array, flatten: float) -> None:
        self._shape, dtype = images.shape, images.dtype
        self._weights = np.empty((len(LAGS), images.size), dtype)
        gains = (flatten * _NEIGHBOURS).astype(dtype)
        patch_kernels.weights(
            images.reshape(-1), self._shape, units.astype(dtype), gains, _FLAT**2, self._weights
        )

    def apply(self, x: Array, alpha: float = 1.0, own: float = 0.0) -> Array:
        out = np.empty_like(x)
        patch_kernels.apply(
            x.reshape(-1), self._weights, x.shape[2], float(own), float(alpha), out.reshape(-1)
        )
        return out

    def diagonal(self) -> Array:
        return self._diagonal.copy()

    @functools.cached_property
    def _diagonal(self) -> Array:
        total = self._weights.sum(axis=0)
        for weights, step in zip(self._weights, LAGS @ (self._shape[2], 1), strict=True):
            if step > 0:
                total[step:] += weights[:-step]
        return np.maximum(total, 0, out=total).reshape(self._shape)

    def typical(self) -> Array:
        return np.outer([0, 1 / 4, 0], geometric_mean(self._diagonal))  # as first differences

    @functools.cached_property
    def bands(self) -> dict[Offset, Array]:
        bands = {(0, 0, 0): self._diagonal}
        for (down, across), weights in zip(LAGS.tolist(), self._weights, strict=True):
            bands[0, down, across] = band = -weights.reshape(self._shape)
            bands[0, -down, -across] = np.roll(band, (down, across), (1, 2))
        return bands


class _Planes(Banded):
    """`_Pairs` within the slices, plus ``tie`` times those in the two planes across them."""

    def __init__(self, within: _Pairs, across: list[_Pairs], tie: float) -> None:
        self._within, self._across, self._tie = within, dict(zip(_ACROSS, across, strict=True)), tie

    def apply(self, x: Array, alpha: float = 1.0, own: float = 0.0) -> Array:
        out = self._within.apply(x, alpha, own)
        for axes, pairs in self._across.items():
            turned = np.ascontiguousarray(x.transpose(axes))
            out += pairs.apply(turned, alpha * self._tie).transpose(axes)
        return out

    def diagonal(self) -> Array:
        out = self._within.diagonal()
        for axes, pairs in self._across.items():
            out += self._tie * pairs.diagonal().transpose(axes)
        return out

    def typical(self) -> Array:
        return (1 + self._tie) * self._within.typical()

    @functools.cached_property
    def bands(self) -> dict[Offset, Array]:
        bands = defaultdict(lambda: np.zeros(1), self._within.bands)
        for (z, y, x), pairs in self._across.items():
            for offset, band in pairs.bands.items():
                turned = (offset[z], offset[y], offset[x])
                bands[turned] = bands[turned] + self._tie * band.transpose(z, y, x)
        return bands
