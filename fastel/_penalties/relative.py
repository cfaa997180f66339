"""The relative difference prior, which PET and SPECT scanners offer as penalised likelihood."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._penalties.base import Banded, Builtin, Offset, Traits, geometric_mean, slice_scales
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split


@dataclass(frozen=True, kw_only=True)
class RDP(Builtin):
    """The sum of ``w (a - b)^2 / (a + b + gamma |a - b| + eps scale)`` over neighbours a and b.

    Each pair counts once, of 8 neighbours in a slice or 26 in a volume, and ``w`` is the inverse of
    its distance in pixels. A negative pixel counts by its size in the denominator.

    Parameters
    ----------
    gamma : float
        The larger, the less an edge costs.
    eps : float
        What keeps the denominator from zero, as a share of ``scale``.
    scale, slice_spacing
        As in `EL`.
    axial : float
        The weight of pairs across slices. Zero leaves slices independent.

    References
    ----------
    Nuyts et al., IEEE Trans. Nucl. Sci. 49 (2002) 56.

    Examples
    --------
    >>> import numpy as np, fastel
    >>> fastel.RDP(gamma=2).matrix(1 + np.eye(4)).shape
    (16, 16)
    """

    gamma: float = 2.0
    eps: float = 0.01
    scale: float | None = None
    axial: float = 0.0
    slice_spacing: float = 1.0

    def _traits(self, common: Traits) -> Traits:
        return common._replace(order_for_counts=1, uneven=True)

    def _freeze(self, images: Array) -> Banded:
        depths = (-1, 0, 1) if self.axial and len(images) > 1 else (0,)
        offsets = np.array([o for o in itertools.product(depths, (-1, 0, 1), (-1, 0, 1)) if any(o)])
        distances = np.linalg.norm(offsets * [self.slice_spacing, 1, 1], axis=1)
        weights = np.where(offsets[:, 0], self.axial, 1) / distances
        scales = slice_scales(images, self.scale, self.axial > 0)
        # An image of zeros has no scale, and no penalty.
        return _Neighbours(images, offsets, weights, self.gamma, 1 / scales, self.eps)


@inline
def _entries(own: Any, other: Any, gamma: Any, eps: Any) -> tuple[Any, Any]:
    """A pair's diagonal and off-diagonal entry in the row of ``own``.

    The pair's matrix is ``g g* / (g* u)``, where ``g`` is its gradient: the least one that is
    symmetric and positive, and gives ``R u = g``. The difference cancels out of it.
    """
    step = own - other
    slope = gamma * v.absolute(step)
    bottom = v.absolute(own) + v.absolute(other) + slope + eps
    mine = 2.0 * bottom - slope - v.copysign(1.0, own) * step
    theirs = 2.0 * bottom - slope + v.copysign(1.0, other) * step
    share = mine / (bottom * bottom * (bottom + eps))
    return share * mine, share * theirs


@parallel
def _products(
    worker: Worker,
    u: Array,
    x: Array,
    first: int,
    steps: Array,
    weights: Array,
    gamma: float,
    eps: float,
    inside: Array,
    parts: Array,
    out: Array,
) -> None:
    """``parts[0] * x`` times the diagonal of ``R``, plus ``parts[1]`` times the rest of ``R x``.

    The stacks are flat, with a border in which ``inside`` is zero, and which ends at ``first``.
    """
    lanes = v.width(u)
    for task in split(worker, (len(u) - 2 * first) // lanes):
        at = first + task * lanes
        own, diagonal, rest = v.load(u, at), v.zeros(u), v.zeros(u)
        for k in range(len(steps)):
            there = at + steps[k]
            mine, theirs = _entries(own, v.load(u, there), gamma, eps)
            weight = weights[k] * v.load(inside, there)
            diagonal = v.fma(weight, mine, diagonal)
            rest = v.fma(weight * theirs, v.load(x, there), rest)
        v.store(out, at, parts[0] * diagonal * v.load(x, at) - parts[1] * rest)


class _Neighbours(Banded):
    """The prior's matrix. Its entries cost less to work out again than to read from memory."""

    def __init__(
        self,
        images: Array,
        offsets: Array,
        weights: Array,
        gamma: float,
        units: Array,
        eps: float,
    ) -> None:
        self._shape, self._offsets, self._gamma, self._eps = images.shape, offsets, gamma, eps
        self._weights = weights.astype(images.dtype)
        self._units = units.astype(images.dtype)[:, None, None]
        self._border = offsets.max(axis=0)
        self._padded = images.shape + 2 * self._border
        self._steps = offsets @ (self._padded[1] * self._padded[2], self._padded[2], 1)
        self._u, self._inside = self._pad(images * self._units), self._pad(np.ones_like(images))

    def apply(self, x: Array, alpha: float = 1.0, own: float = 0.0) -> Array:
        out = self._product(self._pad(x), (alpha, alpha))
        return out + x.dtype.type(own) * x if own else out

    def diagonal(self) -> Array:
        return self._product(self._inside, (1, 0))

    def typical(self) -> Array:
        # The neighbours' differences add up to so many plain ones along a row.
        along = self._weights @ self._offsets[:, 2] ** 2 / 2 / self._weights.sum()
        return np.outer([0, along, 0], geometric_mean(self.diagonal()))

    @functools.cached_property
    def bands(self) -> dict[Offset, Array]:
        bands = {(0, 0, 0): self.diagonal()}
        for k, (z, y, x) in enumerate(self._offsets.tolist()):
            bands[z, y, x] = self._product(self._inside, (0, 1), slice(k, k + 1))
        return bands

    def _pad(self, stack: Array) -> Array:
        flat = np.zeros(np.prod(self._padded) + v.lanes(stack.dtype), stack.dtype)
        self._crop(flat)[:] = stack
        return flat

    def _crop(self, flat: Array) -> Array:
        stack = flat[: np.prod(self._padded)].reshape(self._padded)
        return stack[tuple(map(slice, self._border, self._border + self._shape))]

    def _product(self, x: Array, parts: tuple[float, float], some: slice = slice(None)) -> Array:
        """`_products`, over all neighbours or some."""
        out, gains = np.empty_like(x), np.array(parts, x.dtype)
        _products(
            self._u, x, int(self._steps.max()), self._steps[some], self._weights[some],
            self._gamma, self._eps, self._inside, gains, out,
        )  # fmt: skip
        return self._crop(out) * self._units
