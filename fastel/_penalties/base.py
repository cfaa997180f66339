"""What the solvers know of a penalty: its `Traits`, and its matrix with the weights frozen."""

from __future__ import annotations

import abc
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._penalties import Penalty

if TYPE_CHECKING:
    from scipy.sparse import csr_array, csr_matrix

Offset = tuple[int, int, int]
_MOST_BANDS = 25  # half of a 7 x 7 stencil
_POSITIVE = ("scale", "slice_spacing", "eps", "delta", "edge")


class Traits(NamedTuple):
    """What a penalty says of itself. The defaults are those of a user's own."""

    axial: float = 0.0
    """The weight of its terms across slices."""
    slice_spacing: float = 1.0
    builtin: bool = False
    """Whether it is safe in threads, and takes images of any size."""
    unset: tuple[str, ...] = ()
    """The parameters that `reconstruct` is to work out."""
    cycles: bool = False
    """Whether its weights come from other differences than they act on, and so tend to cycle."""
    uneven: bool = False
    """Whether its weights span many decades."""
    edge_gradient: float = 1.0
    """Its gradient at an edge, over that of its default form."""
    order_for_counts: int = 0
    """The order of its differences, if alpha for counts has a formula for it."""
    images: tuple[int, int] = (0, 0)
    """The memory of its weights beyond a stencil's, in images: within slices, and across them."""

    @property
    def couples(self) -> bool:
        """Whether the slices of a stack have to be solved together."""
        return self.axial > 0

    @property
    def axial_weights(self) -> tuple[float, float]:
        """The weights of first and second differences across slices, over those within one."""
        return self.axial / self.slice_spacing**2, self.axial / self.slice_spacing**4

    @property
    def axial_share(self) -> float:
        """How much weaker alpha should be than for slices, as a third direction shares the work."""
        return 1 + min(self.axial_weights[0], 2)


class Differences(NamedTuple):
    """A penalty of weighted differences along x, y and z, as one kernel can take it.

    Second ones weigh ``second / (1 + (gains * centred difference)^2)``. First ones weigh
    ``slope * first / sqrt(max(g^2 + smooth, least))``, with ``g`` the gradient times ``unit``.
    """

    unit: float
    slope: float
    first: tuple[float, float, float]
    smooth: float = 0.0
    least: float = 0.0
    second: tuple[float, float, float] = (0.0, 0.0, 0.0)
    gains: tuple[float, float, float] = (0.0, 0.0, 0.0)
    squared: bool = False
    """Whether the denominator of the second ones is."""


class Frozen(Protocol):
    """All that solvers know of ``R(u)``."""

    def apply(self, x: Array, alpha: float = 1.0, own: float = 0.0) -> Array:
        """``own * x + alpha * R x``."""

    def diagonal(self) -> Array:
        """About the diagonal of ``R``, as a stack."""

    def typical(self) -> Array:
        """By slice, the uniform weights of ``I``, ``D* D`` and ``L* L`` that come close to it."""

    def plane(self, index: int) -> csr_array:
        """One slice's diagonal block of ``R``, as a CSR matrix."""

    def ahead(self, index: int) -> dict[tuple[int, int], Array] | None:
        """The diagonal of `plane` and the bands above it, as images by (down, across), if few.

        An entry that would tie a pixel to one outside the image may be anything.
        """


class Banded(Frozen):
    """An ``R`` that ties each pixel to those at a few fixed offsets."""

    @property
    @abc.abstractmethod
    def bands(self) -> dict[Offset, Array]:
        """``bands[offset][pixel]`` is the entry of ``R`` at (pixel, pixel + offset)."""

    def plane(self, index: int) -> csr_array:
        bands = {key: band[index : index + 1] for key, band in self.bands.items() if key[0] == 0}
        return _assemble(bands)

    def ahead(self, index: int) -> dict[tuple[int, int], Array] | None:
        bands = self.bands.items()
        return {(y, x): band[index] for (z, y, x), band in bands if z == 0 and (y, x) >= (0, 0)}

    def matrix(self) -> csr_array:
        """All of ``R`` as a CSR matrix, whose pattern depends on the shape alone."""
        return _assemble(self.bands)


def geometric_mean(weights: Array) -> Array:
    """Each slice's geometric mean, from a sample: weights can span many decades."""
    step = max(1, min(weights.shape[1:]) // 48)
    return np.exp(np.log(weights[:, ::step, ::step] + 1e-36).mean(axis=(1, 2), dtype=float))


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
        from scipy.sparse import csr_matrix

        array = _checks.real_array("image", image)
        if array.ndim not in (2, 3):
            raise ValueError(f"image must be a slice or a stack, but has shape {array.shape}")
        return csr_matrix(self._freeze(array.reshape(-1, *array.shape[-2:])).matrix())

    def _freeze(self, images: Array) -> Banded:
        raise NotImplementedError

    def _traits(self, common: Traits) -> Traits:
        return common

    def _differences(self, rows: int, columns: int) -> Differences | None:
        return None


def traits(penalty: Penalty | None) -> Traits:
    """What a penalty, or the lack of one, asks of the solvers."""
    across = float(getattr(penalty, "axial", 0.0)), float(getattr(penalty, "slice_spacing", 1.0))
    if not isinstance(penalty, Builtin):
        return Traits(*across, builtin=penalty is None)
    unset = tuple(name for name in ("scale", "flatten") if getattr(penalty, name, 0) is None)
    return penalty._traits(Traits(*across, True, unset, uneven=getattr(penalty, "eps", 1) <= 1e-4))


def freeze(penalty: Penalty, images: Array) -> Frozen:
    """``R`` at a stack of images: the weight update."""
    return penalty._freeze(images) if _is_ours(penalty) else _Matrices(penalty, images)


def differences(penalty: Penalty, shape: tuple[int, ...]) -> Differences | None:
    """The penalty on slices of this shape, if it is of that form and its scale is set."""
    return penalty._differences(*shape) if _is_ours(penalty) else None


def _is_ours(penalty: Penalty) -> TypeGuard[Builtin]:
    return isinstance(penalty, Builtin) and type(penalty).matrix is Builtin.matrix


def completed(penalty: Penalty, **values: float | None) -> Penalty:
    """The penalty with those of these parameters that it leaves unset."""
    chosen = {name: values.get(name) for name in traits(penalty).unset}
    return replace(penalty, **chosen) if isinstance(penalty, Builtin) else penalty


def slice_wise(penalty: Penalty) -> Penalty:
    """The penalty without its terms across slices."""
    if isinstance(penalty, Builtin) and traits(penalty).couples:
        return replace(penalty, axial=0.0)  # type: ignore[call-arg]
    return penalty


def slice_scales(images: Array, scale: float | None, coupled: bool = False) -> Array:
    """What stands for the paper's ``max(u)`` in each slice.

    It is infinite for an image of zeros, which gives EL unit weights and switches the TVs off. Any
    finite value would make the first step depend on the unit of the data.
    """
    if scale is not None:
        return np.full(len(images), scale)
    peaks = np.maximum(images.max(axis=(1, 2)), -images.min(axis=(1, 2))).astype(float)
    if coupled:
        peaks[:] = peaks.max()
    return np.where(peaks > 1e-30, peaks, np.inf)


def _assemble(bands: dict[Offset, Array]) -> csr_array:
    from scipy import sparse

    offsets, shape = sorted(bands), bands[0, 0, 0].shape
    grids = np.ix_(*map(np.arange, shape))
    size = int(np.prod(shape))
    inside = np.ones((*shape, len(offsets)), bool)
    for grid, steps in zip(grids, np.transpose(offsets), strict=True):
        target = grid[..., None] + steps
        inside &= (target >= 0) & (target < grid.size)
    inside = inside.reshape(size, -1)
    columns = np.arange(size)[:, None] + np.dot(offsets, [shape[1] * shape[2], shape[2], 1])
    values = np.stack([bands[offset].reshape(-1) for offset in offsets], axis=1)
    starts = np.concatenate([[0], np.cumsum(inside.sum(axis=1))])
    return sparse.csr_array((values[inside], columns[inside], starts), shape=(size, size))


class _Matrices:
    """A user's penalty: one sparse matrix for each slice."""

    def __init__(self, penalty: Penalty, images: Array) -> None:
        from scipy import sparse

        self._shape, self._dtype = images.shape, images.dtype
        self._matrices = [sparse.csr_array(penalty.matrix(image.copy())) for image in images]
        for matrix in self._matrices:
            if matrix.shape != (images[0].size,) * 2:
                raise ValueError(
                    f"penalty.matrix gave shape {matrix.shape} for an image of "
                    f"{images[0].size} pixels: it must be square, with one row for each"
                )
            if not np.isfinite(matrix.data).all():
                raise ValueError(
                    "penalty.matrix gave NaN or infinite entries: it must cope with any image, "
                    "one of zeros included"
                )

    def apply(self, x: Array, alpha: float = 1.0, own: float = 0.0) -> Array:
        products = [m @ one.reshape(-1) for m, one in zip(self._matrices, x, strict=True)]
        return (own * x + alpha * np.reshape(products, x.shape)).astype(x.dtype)

    def diagonal(self) -> Array:
        return np.reshape([m.diagonal() for m in self._matrices], self._shape).astype(self._dtype)

    def typical(self) -> Array:
        # Fit the three weights to the response to a constant and to two waves along x.
        columns, waves = self._shape[2], np.array([0, 0.5, 1]) * np.pi
        responses = []
        for wave in waves:
            probe = np.broadcast_to(np.cos(wave * np.arange(columns)), self._shape)
            responses.append((probe * self.apply(probe)).sum(axis=(1, 2)) / np.sum(probe[0] ** 2))
        powers = np.vander(2 - 2 * np.cos(waves), increasing=True)
        return np.maximum(np.linalg.solve(powers, responses), 0)

    def plane(self, index: int) -> csr_array:
        return self._matrices[index]

    def ahead(self, index: int) -> dict[tuple[int, int], Array] | None:
        entries, shape = self._matrices[index].tocoo(), self._shape[1:]
        (y, x), (to_y, to_x) = (np.divmod(at, shape[1]) for at in (entries.row, entries.col))
        keys = (to_y - y) * 2 * shape[1] + to_x - x
        found = np.union1d(keys[keys > 0], 0)
        if len(found) > _MOST_BANDS:
            return None
        bands, own = np.zeros((len(found), *shape)), keys >= 0
        np.add.at(bands, (np.searchsorted(found, keys[own]), y[own], x[own]), entries.data[own])
        down, across = np.divmod(found + shape[1], 2 * shape[1])
        return {(int(y), int(x) - shape[1]): b for y, x, b in zip(down, across, bands, strict=True)}
