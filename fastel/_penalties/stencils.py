"""Penalties of weighted first and second differences: the paper's EL and its rivals."""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

import numpy as np

from fastel._checks import Array
from fastel._penalties import NAMES, kernels
from fastel._penalties.base import (
    Banded,
    Builtin,
    Differences,
    Offset,
    Traits,
    geometric_mean,
    slice_scales,
)
from fastel._runtime import pool

_STEPS: tuple[Offset, ...] = ((0, 0, 1), (0, 1, 0), (1, 0, 0))
TYPICAL_FLATTEN = 5.0
_FLAT = 0.01  # the step, over the scale, below which EL's first differences act quadratically


class Stencil(Banded):
    """``identity I + D* first D + L* second L``, summed over the axes."""

    def __init__(
        self,
        like: Array,
        first: Array | None = None,
        second: Array | None = None,
        identity: float = 0.0,
    ) -> None:
        self._shape, self._dtype, self._identity = like.shape, like.dtype, identity
        off = np.empty(0, like.dtype)
        self._weights = tuple(off if w is None else w.reshape(-1) for w in (first, second))

    def apply(self, x: Array, alpha: float = 1.0, own: float = 0.0) -> Array:
        out, own = pool.empty_like(x), float(own + alpha * self._identity)
        kernels.apply(x.reshape(-1), *self._weights, x.shape, own, float(alpha), out.reshape(-1))
        return out

    def diagonal(self) -> Array:
        out = pool.empty(self._shape, self._dtype)
        kernels.diagonal(*self._weights, self._shape, out.reshape(-1))
        return out + self._identity if self._identity else out

    def typical(self) -> Array:
        orders = np.zeros((3, self._shape[0]))
        orders[0] = self._identity
        for order, weights in zip(orders[1:], self._weights, strict=True):
            if weights.size:
                order[:] = geometric_mean(weights.reshape(-1, *self._shape)[0])
        return orders

    def ahead(self, index: int) -> dict[tuple[int, int], Array]:
        first, second = (w.reshape(-1, *self._shape)[:, index] for w in self._weights)
        bands: dict[tuple[int, int], Array] = defaultdict(
            lambda: np.zeros(self._shape[1:], self._dtype)
        )
        bands[0, 0] += self._identity
        for axis in range(min(max(len(first), len(second)), 2)):
            y, x = _STEPS[axis][1:]
            turned = np.transpose if axis == 0 else np.asarray  # so that the axis comes first
            own, near = turned(bands[0, 0]), turned(bands[y, x])
            if len(own) == 1:
                continue
            if len(first):
                weight = turned(first[axis])[:-1]
                near[:-1] -= weight
                own[:-1] += weight
                own[1:] += weight
            if len(second):
                weight = turned(second[axis])
                centre = 2 * weight
                centre[[0, -1]] /= 2
                turned(bands[2 * y, 2 * x])[:-1] = weight[1:]
                near[:-1] -= centre[:-1] + centre[1:]
                own += centre
                own[1:-1] += centre[1:-1]
                own[:-1] += weight[1:]
                own[1:] += weight[:-1]
        for weights, factor in ((first, 2), (second, 6)):  # about what other slices add
            if len(weights) == 3:
                bands[0, 0] += factor * weights[2]
        return bands

    def _terms(self) -> Iterator[tuple[Array, dict[Offset, Array]]]:
        """Each difference operator's weights, and its coefficients by offset."""
        first, second = (w.reshape(-1, *self._shape) for w in self._weights)
        grids = np.ix_(*map(np.arange, self._shape))[::-1]
        ahead = [(grid < grid.size - 1).astype(float) for grid in grids]
        for step, inside, weight in zip(_STEPS, ahead, first, strict=False):
            yield weight, {(0, 0, 0): -inside, step: inside}
        for (z, y, x), inside, weight in zip(_STEPS, ahead, second, strict=False):
            behind = np.flip(inside)
            yield weight, {(-z, -y, -x): behind, (0, 0, 0): -behind - inside, (z, y, x): inside}

    @functools.cached_property
    def bands(self) -> dict[Offset, Array]:
        bands: dict[Offset, Array] = defaultdict(lambda: np.zeros(self._shape))
        bands[0, 0, 0] += self._identity
        for weight, taps in self._terms():
            for (row, a), (column, b) in itertools.product(taps.items(), repeat=2):
                z, y, x = (j - i for i, j in zip(row, column, strict=True))
                bands[z, y, x] += np.roll(weight * (a * b), row, (0, 1, 2))
        return bands


def _strengths(images: Array, axial: float) -> Array:
    """The factor on each axis's term: x, y and, if it takes part, z."""
    return np.array([1, 1, axial] if axial and len(images) > 1 else [1, 1], images.dtype)


def _gradient_weights(
    images: Array,
    scales: Array,
    slope: Array,
    axial: float = 0.0,
    smooth: float = 0.0,
    least: float = 0.0,
    curvature: Array | None = None,
) -> tuple[Array, Array]:
    strengths = _strengths(images, axial)
    first = pool.empty((len(strengths) * images.size,), images.dtype)
    second = pool.empty((0 if curvature is None else 2 * images.size,), images.dtype)
    kernels.gradient_weights(
        images.reshape(-1), images.shape, scales, strengths, smooth, least, slope,
        slope if curvature is None else curvature, first, second,
    )  # fmt: skip
    return first, second


@dataclass(frozen=True)
class EL(Builtin):
    """The edge-preserving Laplacian: second differences, down-weighted at edges.

    ``R = Lx* Wx^2 Lx + Ly* Wy^2 Ly`` with ``wx = 1 / (1 + beta (ux / ax)^2)``, where ``ux`` is the
    centred difference and ``ax = 2 scale / width``. The defaults are the paper's; `EL.adaptive`
    is the form that `reconstruct` uses.

    Parameters
    ----------
    beta : float
        The larger, the fainter the edges that are kept.
    scale : float, optional
        The image's typical peak value. By default the current image's largest, except in
        `reconstruct`, which finds one that a hot pixel cannot move.
    edge : float, optional
        In place of ``beta``, and whatever the width: the step per pixel, as a share of ``scale``,
        at which ``wx`` is one half.
    power : {2, 1}
        The power of ``Wx`` and ``Wy`` in ``R``. With 1, edges are down-weighted more gently.
    flatten : float or None
        The weight of an added term ``D* P D``, ``P = 1 / sqrt(1 + |grad u|^2 / (0.01 scale)^2)``,
        which damps slow ripples in flat regions. None lets `reconstruct` set it from alpha,
        and is 5 elsewhere.
    axial : float
        The weight of the same terms across slices. Zero leaves slices independent.
    slice_spacing : float
        The distance between slices, in pixels.

    References
    ----------
    Kazantsev et al., arXiv 1509.04706 (2015).

    Examples
    --------
    >>> import numpy as np, fastel
    >>> fastel.EL().matrix(np.ones((4, 4))).shape
    (16, 16)
    """

    beta: float = 0.03
    _: KW_ONLY
    scale: float | None = None
    edge: float | None = None
    power: int = 2
    flatten: float | None = 0.0
    axial: float = 0.0
    slice_spacing: float = 1.0

    @classmethod
    def adaptive(cls, *, axial: float = 0.0, slice_spacing: float = 1.0) -> EL:
        """What ``penalty="el"`` means to `reconstruct`, which sets ``flatten`` from alpha."""
        return cls(**NAMES["el"].tuned, axial=axial, slice_spacing=slice_spacing)  # type: ignore[arg-type]

    def _traits(self, common: Traits) -> Traits:
        return common._replace(cycles=True, order_for_counts=2 if self.flatten is None else 0)

    def _freeze(self, images: Array) -> Stencil:
        scales = slice_scales(images, self.scale, self.axial > 0)
        gains = (self._gains(*images.shape[1:]) / scales[:, None]).astype(images.dtype)
        strengths = _strengths(images, self.axial / self.slice_spacing**4)
        first, second = None, pool.empty((len(strengths) * images.size,), images.dtype)
        squared = bool(self.power == 2)
        kernels.edge_weights(images.reshape(-1), images.shape, gains, strengths, squared, second)
        if self.flatten != 0:
            slope = np.full(len(images), self._slope)
            axial = self.axial / self.slice_spacing**2
            first, _ = _gradient_weights(images, scales, slope, axial, smooth=_FLAT**2)
        return Stencil(images, first, second)

    def _differences(self, rows: int, columns: int) -> Differences | None:
        if self.scale is None:
            return None
        first, second = (self.axial / self.slice_spacing**power for power in (2, 4))
        x, y, z = (self._gains(rows, columns) / self.scale).tolist()
        return Differences(
            1 / self.scale, self._slope, (1.0, 1.0, first), _FLAT**2, 0.0, (1.0, 1.0, second),
            (x, y, z), self.power == 2,
        )  # fmt: skip

    def _gains(self, rows: int, columns: int) -> Array:
        """For x, y and z: one over the centred difference, in scales, that halves a weight."""
        widths = np.array([columns, rows, max(rows, columns)])
        inverse_edge = np.sqrt(self.beta) * widths / 2 if self.edge is None else 1 / self.edge
        return inverse_edge / np.array([2, 2, 2 * self.slice_spacing])

    @property
    def _slope(self) -> float:
        return _FLAT * (TYPICAL_FLATTEN if self.flatten is None else self.flatten)


@dataclass(frozen=True, kw_only=True)
class TV(Builtin):
    """Total variation: ``R = Dx* P Dx + Dy* P Dy``, ``P = 1 / sqrt(|grad u|^2 + (eps scale)^2)``.

    Parameters
    ----------
    eps : float
        The rounding of the norm at zero, as a share of ``scale``.
    scale, axial, slice_spacing
        As in `EL`.

    References
    ----------
    Rudin, Osher and Fatemi, Physica D 60 (1992) 259.

    Examples
    --------
    >>> import numpy as np, fastel
    >>> fastel.TV(eps=1e-3).matrix(np.eye(4)).shape
    (16, 16)
    """

    eps: float = 1e-5
    scale: float | None = None
    axial: float = 0.0
    slice_spacing: float = 1.0

    def _freeze(self, images: Array) -> Stencil:
        scales = slice_scales(images, self.scale, self.axial > 0)
        axial = self.axial / self.slice_spacing**2
        return Stencil(images, *_gradient_weights(images, scales, 1 / scales, axial, self.eps**2))

    def _differences(self, rows: int, columns: int) -> Differences | None:
        if self.scale is None:
            return None
        first = 1.0, 1.0, self.axial / self.slice_spacing**2
        return Differences(1 / self.scale, 1 / self.scale, first, self.eps**2)


@dataclass(frozen=True, kw_only=True)
class TVL2(Builtin):
    """`TV` plus ``Lx* U Lx + Ly* U Ly``, with ``U = 2 ratio / (|grad u|^2 + scale^2)^1.5``.

    Parameters
    ----------
    ratio : float, optional
        The paper's ``mu / alpha``, in the image's unit squared. By default ``0.3 scale^2``.
    eps, scale
        As in `TV`.

    References
    ----------
    Kazantsev et al., arXiv 1509.04706 (2015).

    Examples
    --------
    >>> import numpy as np, fastel
    >>> fastel.TVL2(ratio=0.1).matrix(np.eye(4)).shape
    (16, 16)
    """

    ratio: float | None = None
    eps: float = 1e-5
    scale: float | None = None

    def _freeze(self, images: Array) -> Stencil:
        scales = slice_scales(images, self.scale)
        curvature = 0.6 / scales if self.ratio is None else 2 * self.ratio / scales**3
        weights = _gradient_weights(images, scales, 1 / scales, 0, self.eps**2, 0.0, curvature)
        return Stencil(images, *weights)


@dataclass(frozen=True, kw_only=True)
class Huber(Builtin):
    """As `TV`, with ``P = 1 / max(|grad u|, delta scale)``: quadratic where the image is flat.

    Parameters
    ----------
    delta : float
        The step between pixels from which it acts like TV, as a share of ``scale``.
    scale
        As in `EL`.

    References
    ----------
    Huber, Ann. Math. Statist. 35 (1964) 73.

    Examples
    --------
    >>> import numpy as np, fastel
    >>> fastel.Huber(delta=0.05).matrix(np.eye(4)).shape
    (16, 16)
    """

    delta: float = 0.01
    scale: float | None = None

    def _freeze(self, images: Array) -> Stencil:
        scales = slice_scales(images, self.scale)
        return Stencil(images, *_gradient_weights(images, scales, 1 / scales, least=self.delta**2))

    def _differences(self, rows: int, columns: int) -> Differences | None:
        if self.scale is None:
            return None
        return Differences(1 / self.scale, 1 / self.scale, (1.0, 1.0, 0.0), least=self.delta**2)


@dataclass(frozen=True)
class Tikhonov(Builtin):
    """The squared norm of the image: ``R = I``.

    References
    ----------
    Tikhonov, Soviet Math. Dokl. 4 (1963) 1035.

    Examples
    --------
    >>> import numpy as np, fastel
    >>> fastel.Tikhonov().matrix(np.ones((2, 2))).diagonal().tolist()
    [1.0, 1.0, 1.0, 1.0]
    """

    def _freeze(self, images: Array) -> Stencil:
        return Stencil(images, identity=1.0)
