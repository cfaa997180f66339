"""The penalties that come with the library."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, fields
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._penalties import kernels
from fastel._penalties.frozen import Banded, Stencil
from fastel._runtime import pool

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_POSITIVE = ("scale", "slice_spacing", "eps", "delta", "edge")
TYPICAL_FLATTEN = 5.0
_FLAT = 0.01  # the step, over the scale, below which EL's first differences act quadratically


@dataclass(frozen=True)
class Builtin:
    """A penalty that runs on fused stencils."""

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if name == "power":
                _checks.integer(name, value, maximum=2)
            elif value is not None or "None" not in str(field.type):
                check = _checks.positive if name in _POSITIVE else _checks.number
                object.__setattr__(self, name, _checks.number(name, check(name, value), 0))

    def matrix(self, image: ArrayLike) -> csr_matrix:
        """``R(image)`` as a SciPy CSR matrix, whose pattern depends on the image's shape alone."""
        array = _checks.real_array("image", image)
        if array.ndim not in (2, 3):
            raise ValueError(f"image must be a slice or a stack, but has shape {array.shape}")
        return self._freeze(array.reshape(-1, *array.shape[-2:])).matrix()

    def _freeze(self, images: Array) -> Banded:
        raise NotImplementedError


def slice_scales(images: Array, scale: float | None, coupled: bool = False) -> Array:
    """What stands for the paper's ``max(u)`` in each slice.

    It is infinite for an image of zeros, which gives EL unit weights and switches the TVs off. Any
    finite stand-in would make the first step depend on the unit of the data.
    """
    if scale is not None:
        return np.full(len(images), scale)
    peaks = np.maximum(images.max(axis=(1, 2)), -images.min(axis=(1, 2))).astype(float)
    if coupled:
        peaks[:] = peaks.max()
    return np.where(peaks > 1e-30, peaks, np.inf)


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
    """The edge-preserving Laplacian: second differences, let go across edges.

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
        The power of ``Wx`` and ``Wy`` in ``R``. With 1, edges are let go more gently.
    flatten : float or None
        The weight of an added term ``D* P D``, ``P = 1 / sqrt(1 + |grad u|^2 / (0.01 scale)^2)``,
        which damps slow ripples in flat regions. None lets `reconstruct` set it from alpha,
        and is 5 elsewhere.
    axial : float
        The weight of the same terms across slices. Zero leaves slices independent.
    slice_spacing : float
        The distance between slices, in pixels.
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
        return cls(edge=0.06, power=1, flatten=None, axial=axial, slice_spacing=slice_spacing)

    def _freeze(self, images: Array) -> Stencil:
        rows, columns = images.shape[1:]
        scales = slice_scales(images, self.scale, self.axial > 0)
        widths = np.array([columns, rows, max(rows, columns)])
        inverse_edge = np.sqrt(self.beta) * widths / 2 if self.edge is None else 1 / self.edge
        steps = np.array([2, 2, 2 * self.slice_spacing])  # what a centred difference spans
        gains = (inverse_edge / steps / scales[:, None]).astype(images.dtype)
        strengths = _strengths(images, self.axial / self.slice_spacing**4)
        first, second = None, pool.empty((len(strengths) * images.size,), images.dtype)
        squared = bool(self.power == 2)
        kernels.edge_weights(images.reshape(-1), images.shape, gains, strengths, squared, second)
        if self.flatten != 0:
            slope = np.full(len(images), _FLAT * (self.flatten or TYPICAL_FLATTEN))
            axial = self.axial / self.slice_spacing**2
            first, _ = _gradient_weights(images, scales, slope, axial, smooth=_FLAT**2)
        return Stencil(images, first, second)


@dataclass(frozen=True, kw_only=True)
class TV(Builtin):
    """Total variation: ``R = Dx* P Dx + Dy* P Dy``, ``P = 1 / sqrt(|grad u|^2 + (eps scale)^2)``.

    Parameters
    ----------
    eps : float
        The rounding of the norm at zero, as a share of ``scale``.
    scale, axial, slice_spacing
        As in `EL`.
    """

    eps: float = 1e-5
    scale: float | None = None
    axial: float = 0.0
    slice_spacing: float = 1.0

    def _freeze(self, images: Array) -> Stencil:
        scales = slice_scales(images, self.scale, self.axial > 0)
        axial = self.axial / self.slice_spacing**2
        return Stencil(images, *_gradient_weights(images, scales, 1 / scales, axial, self.eps**2))


@dataclass(frozen=True, kw_only=True)
class TVL2(Builtin):
    """`TV` plus ``Lx* U Lx + Ly* U Ly``, with ``U = 2 ratio / (|grad u|^2 + scale^2)^1.5``.

    Parameters
    ----------
    ratio : float, optional
        The paper's ``mu / alpha``, in the image's unit squared. By default ``0.3 scale^2``.
    eps, scale
        As in `TV`.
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
    """

    delta: float = 0.01
    scale: float | None = None

    def _freeze(self, images: Array) -> Stencil:
        scales = slice_scales(images, self.scale)
        return Stencil(images, *_gradient_weights(images, scales, 1 / scales, least=self.delta**2))


@dataclass(frozen=True)
class Tikhonov(Builtin):
    """The squared norm of the image: ``R = I``."""

    def _freeze(self, images: Array) -> Stencil:
        return Stencil(images, identity=1.0)
