"""The problem that every solver takes: a system, its data, and what is known of both."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._penalties import Penalty, resolve
from fastel._projectors import System, SystemLike, as_system, data_stack, image_stack
from fastel._projectors.protocol import Divisible, Reducible
from fastel._projectors.response import FWHM, blur_gain
from fastel._runtime.threads import by_rows
from fastel._solvers.robust import spikes, trust
from fastel._solvers.vectors import product, ratio

_WORKING_IMAGES, _IN_SLABS = 12, 3  # that even the leanest solver holds, and one that goes in slabs
LEAST_VARIANCE = 0.1  # of the mean count: rays through nothing would otherwise weigh infinitely
_WITNESSES = 24  # views: enough to tell a third of them from chance
_BY_RAY = ("data", "weights", "factors", "background")


@dataclass(frozen=True, eq=False)
class Problem:
    """Data whose mean is ``factors * blur(A u) + background``, as stacks.

    The data term is weighted least squares, or the Poisson likelihood. Data are zero wherever their
    weight is. No array may be written to, as it can be the caller's own.

    Each slice is a problem of its own, unless the system is whole. Whatever is given "by problem"
    then has one value.
    """

    A: System
    data: Array
    weights: Array | None = None
    mask: Array | None = None
    """Where the object may be."""
    poisson: bool = False
    robust: bool = False
    psf: float = 0.0
    """The FWHM of a blur along the detector, in bins."""
    factors: Array | None = None
    background: Array | None = None
    single: bool = False
    """Whether the caller gave one problem's data, with no axis of slices."""

    @classmethod
    def of(
        cls,
        name: str,
        data: ArrayLike,
        A: SystemLike,
        *,
        weights: ArrayLike | str | None = None,
        mask: ArrayLike | None = None,
        poisson: bool = False,
        robust: bool = False,
        psf: float | None = None,
        factors: ArrayLike | None = None,
        background: ArrayLike | None = None,
        ignore: str | None = None,
    ) -> Problem:
        """Check a caller's arguments. The data are known to them as ``name``.

        ``ignore`` names the argument by which they can leave values out, if there is one.
        """
        shape = getattr(data, "shape", None)
        if shape is None or len(shape) < 2:  # a lazy array is not read until it is known to fit
            shape = _checks.numeric(name, data).shape
        elif 0 in shape:
            _checks.numeric(name, data)
        system = as_system(A, tuple(shape), name)
        count = 1 if system.whole else math.prod(shape[:-2])
        held = _IN_SLABS if isinstance(system, Divisible) else _WORKING_IMAGES
        _checks.fits_memory(
            f"reconstructing {' x '.join(map(str, system.stack_shape(count)))} pixels",
            (count * sum(system.shape) + held * system.shape[1]) * system.dtype.itemsize,
        )
        if ignore is None:
            array = _checks.real_array(name, data, system.dtype)
        else:
            array = _checks.native(_checks.numeric(name, data), system.dtype)
        stack = data_stack(name, array, system)
        bare = cls(system, stack, poisson=poisson, single=array.shape == system.data_shape)
        gains = bare.like_data("factors", factors)
        given = None if isinstance(weights, str) else bare.like_data("weights", weights)

        used = [factor > 0 for factor in (given, gains) if factor is not None]
        if np.ma.is_masked(data):
            present = ~np.ma.getmaskarray(np.ma.asarray(data)).reshape(stack.shape)
            if ignore == "factors" and (used[0] > present).any():
                raise ValueError(f"{name} has masked values: give those bins factors of zero")
            used.append(present)
        if used and not (kept := np.logical_and.reduce(used)).all():
            stack = np.where(kept, stack, 0)
            given = kept.astype(stack.dtype) if given is None else given * kept
        if ignore is not None:
            hint = ": give such values a weight of zero to ignore them"
            _checks.finite(name, stack, hint * (ignore == "weights"))
        if poisson:
            if system.signed:
                raise ValueError("the operator has negative weights, so it cannot model counts")
            advice = ": pass the counts as measured, and randoms or scatter as background"
            _checks.non_negative(name, stack, advice)
        if isinstance(weights, str):
            given = _transmitted(stack) * (1 if given is None else given)
        support = bare.like_image("mask", mask)
        return replace(
            bare,
            data=stack,
            robust=bool(robust),
            weights=given,
            mask=None if support is None else support != 0,
            psf=float(psf or 0),
            factors=gains,
            background=bare.like_data("background", background),
        )

    # Shapes.

    @property
    def count(self) -> int:
        """The number of independent problems."""
        return 1 if self.A.whole else len(self.data)

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The shape of all the images, as a stack."""
        return self.A.stack_shape(len(self.data))

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        return self.A.image_shape if self.single else self.stack_shape

    def like_data(self, name: str, value: ArrayLike | None) -> Array | None:
        """A non-negative value for each ray, as a read-only stack."""
        if value is None:
            return None
        array = _checks.non_negative(name, _checks.real_array(name, value, self.A.dtype))
        shape = self.A.data_shape if self.single else self.data.shape
        return np.broadcast_to(_checks.broadcast(name, array, shape), self.data.shape)

    def like_image(self, name: str, value: ArrayLike | None) -> Array | None:
        """An image, or one for each slice, as a read-only stack."""
        if value is None:
            return None
        array = _checks.real_array(name, value, self.A.dtype)
        if array.shape != self.A.image_shape[-2:]:
            array = image_stack(name, array, self.A)
        return _checks.broadcast(name, array, self.stack_shape)

    def start(self, initial: Array | None, part: slice) -> Array:
        """A copy of the initial images of a batch, or zeros."""
        if initial is not None:
            return initial[part].copy(order="C")
        return np.zeros(self.A.stack_shape(len(self.data[part])), self.A.dtype)

    # Related problems.

    @property
    def by_ray(self) -> dict[str, Any]:
        """The arrays with a value for each ray, by name."""
        return {name: array for name in _BY_RAY if (array := getattr(self, name)) is not None}

    def part(self, slices: slice | list[int]) -> Problem:
        """Some of the slices."""
        arrays = {name: array[slices] for name, array in self.by_ray.items()}
        arrays["mask"] = None if self.mask is None else self.mask[slices]
        if self.weights is not None:
            arrays["weights"] = _checks.native(arrays["weights"], self.A.dtype)
        return replace(self, **arrays)

    def subset(self, views: Array) -> Problem:
        """Some of the views."""
        # Of an array that is broadcast, `take` would first copy the whole.
        arrays = {
            name: a.take(views, axis=1) if a.flags.c_contiguous else a[:, views].copy("C")
            for name, a in self.by_ray.items()
        }
        return replace(self, A=self.A.subset(views), **arrays)

    @property
    def plain(self) -> bool:
        """Whether this is weighted least squares on the system alone."""
        return not (self.poisson or self.psf) and self.factors is None and self.background is None

    @property
    def gridded(self) -> Problem:
        """The same on the gridding projector, if there is one. Only its products are of use."""
        A = self.A.gridded if isinstance(self.A, Reducible) else None
        return self if A is None else replace(self, A=A)

    def binned(self, factor: int) -> Problem | None:
        """The same with ``factor`` bins merged, if the system has such a form."""
        A = self.A.binned(factor) if self.plain and isinstance(self.A, Reducible) else None
        return None if A is None else self._merged(A, 1, factor)

    def coarser(self, factor: int) -> Problem:
        """The same on a volume's `Divisible.coarser`, with no mask."""
        assert isinstance(self.A, Divisible)
        return self._merged(self.A.coarser(factor), min(factor, len(self.data)), factor)

    def _merged(self, A: System, down: int, across: int) -> Problem:
        """The problem of the weighted means of so many rows and bins."""
        across = min(across, self.data.shape[2])
        rows, bins = len(self.data) // down * down, A.data_shape[-1] * across

        def summed(values: Array) -> Array:
            tall = reduce(np.add, (values[first:rows:down] for first in range(down)))
            return reduce(np.add, (tall[..., first:bins:across] for first in range(across)))

        given, shape = self.weights, (rows // down, *A.data_shape[-2:])
        weights = np.full(shape, down * across, A.dtype) if given is None else summed(given)
        arrays = {name: getattr(self, name) for name in ("data", "factors", "background")}
        means: dict[str, Any] = {
            name: summed(array if given is None else given * array) / np.where(weights, weights, 1)
            for name, array in arrays.items()
            if array is not None
        }
        return replace(self, A=A, weights=weights, mask=None, psf=self.psf / across, **means)

    # The forward model. As an operator it leaves the background out.

    def mean(self, images: Array) -> Array:
        """The expected data."""
        sinograms = self.forward(images)
        if self.background is not None:
            sinograms += self.background
        return sinograms

    def forward(self, images: Array) -> Array:
        return self.detected(self.A.forward(images))

    def adjoint(self, sinograms: Array) -> Array:
        return self.A.adjoint(self.gathered(sinograms))

    def detected(self, projections: Array) -> Array:
        """What the detector makes of projections, which may be overwritten."""
        sinograms = blur(projections, self.psf)
        if self.factors is not None:
            sinograms *= self.factors
        return sinograms

    def gathered(self, sinograms: Array) -> Array:
        """The transpose of `detected`."""
        if self.factors is not None:
            sinograms = np.multiply(sinograms, self.factors, order="C")
        return blur(sinograms, self.psf)

    # The data term.

    def residual(self, images: Array) -> Array:
        """The model's mean less the data."""
        return self.residual_of(self.A.forward(images))

    def residual_of(self, projections: Array) -> Array:
        """The `residual` of images with these projections, which may be overwritten."""
        mean = self.detected(projections)
        if self.background is not None:
            mean += self.background
        by_rows(lambda out, data: np.subtract(out, data, out=out), mean, self.data)
        return mean

    def derivatives(self, residual: Array, convex: bool = False) -> tuple[Array, Array | None]:
        """The first and second derivative in each ray, given the `residual`.

        With ``convex``, outliers get Huber's weights, which only bound their influence.
        """
        mean = residual + self.data if self.poisson or self.robust else self.data
        precision = self.precision(mean)
        if self.robust:
            kept = trust(residual, mean, self.weights, self.count, self.quantum)
            kept = np.sqrt(np.sqrt(kept)) if convex else kept
            precision = kept if precision is None else product(kept, precision)
        if precision is None:
            return residual, None
        if not self.poisson:
            return product(residual, precision), precision
        # The larger of the expected and the observed curvature keeps steps from overshooting.
        excess = np.maximum(self.data / np.maximum(mean, self._least_variance), 1)
        return residual * precision, precision * excess

    def precision(self, mean: Array) -> Array | None:
        """Each ray's inverse variance, up to a factor, if the data have this mean."""
        if not self.poisson:
            return self.weights
        return (1 if self.weights is None else self.weights) / np.maximum(
            mean, self._least_variance
        )

    @cached_property
    def quantum(self) -> float:
        """One count in the data's unit, or zero if they are not counts."""
        least = self.data.min(where=self.data > 0, initial=np.inf) if self.poisson else np.inf
        return float(least) if least < np.inf else 0.0

    def without_outliers(self, images: Array) -> Problem:
        """The same with fixed weights in place of the robust term's, as these images give them."""
        residual = self.gridded.residual(images)
        mean = residual + self.data
        kept = trust(residual, mean, self.weights, self.count, self.quantum)
        weights = kept if self.weights is None else kept * self.weights
        return replace(self, weights=weights, robust=False)

    @cached_property
    def _least_variance(self) -> Array:
        axes = self.A.problem_axes
        used = np.broadcast_to(True if self.weights is None else self.weights > 0, self.data.shape)
        total = self.data.sum(axis=axes, dtype=float, keepdims=True)
        mean = total / np.maximum(used.sum(axis=axes, keepdims=True), 1)
        return np.where(mean > 0, LEAST_VARIANCE * mean, 1).astype(self.data.dtype)

    @cached_property
    def typical_weight(self) -> Array:
        """By problem, the curvature that is typical of rays through the object."""
        weights, weight = self.weights, np.ones(self.count)
        if self.factors is not None:
            weights = self.factors**2 * (1 if weights is None else weights)
        if weights is not None or self.poisson:
            profile = np.abs(self.data).mean(axis=1, dtype=float).reshape(len(weight), -1)
            if weights is not None:
                typical = weights.mean(axis=1, dtype=float).reshape(profile.shape)
                weight = ratio((profile * typical).sum(1), profile.sum(1))
            if self.poisson:
                weight *= ratio(profile.sum(1), (profile**2).sum(1))
        return np.where(weight > 0, weight, 1)

    @property
    def diagonal(self) -> Array:
        """About the diagonal entries of the Hessian ``A* W A``, by problem."""
        return self.typical_weight * self.A.response.diagonal

    def spectrum(self, in_plane: Array, axial: Array | float = 0.0) -> Array:
        """The Hessian's gain over `diagonal`, at frequencies in cycles per pixel."""
        response = self.A.response
        gain = response.spectrum(in_plane, axial)
        if self.psf:
            gain = gain * blur_gain(in_plane, self.psf / FWHM / response.bins_per_pixel)
        return gain

    @cached_property
    def integrals(self) -> Array:
        """The data less the detector's response, with ignored values and spikes filled in."""
        data, weights = self.data, self.weights
        if self.background is not None:
            data = data - self.background
        if self.factors is not None:
            data = np.divide(data, self.factors, out=np.zeros_like(data), where=self.factors > 0)
        # Values that barely count are no more use to an unweighted filter than missing ones.
        if weights is not None:
            data = filled(data, weights > 1e-4 * weights.mean(axis=(1, 2), keepdims=True))
        if self.robust and (odd := self._spikes(data)).any():
            data = filled(data, ~odd)
        return data

    def _spikes(self, data: Array) -> Array:
        """The spikes, but for those of a third of the views that meet in one pixel, as a wire's."""
        gain = 1 if self.factors is None else self.factors.mean() or 1
        odd, A = spikes(data, self.count, self.quantum / gain), self.A
        if odd.any() and not A.signed:
            views = np.arange(0, A.n_views, max(A.n_views // _WITNESSES, 1))
            shared = A.subset(views).adjoint(3 * odd.take(views, axis=1).astype(A.dtype) - 1) > 0
            if shared.any():
                odd &= A.forward(shared.astype(A.dtype)) <= 0
        return odd


def penalties_on(A: System, penalty: str | Penalty, tuned: bool = False) -> tuple[Penalty, ...]:
    """What ``penalty`` stands for on this system: on a volume, a name means the 3D form."""
    axial = float(len(A.image_shape) == 3)
    return resolve(penalty, tuned=tuned, axial=axial, slice_spacing=A.slice_spacing)


def blur(sinograms: Array, fwhm: float) -> Array:
    """A Gaussian along the detector. What leaves its ends is lost, so it is its own transpose."""
    if not fwhm:
        return sinograms
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(sinograms, fwhm / FWHM, axis=-1, mode="constant")


def _transmitted(integrals: Array) -> Array:
    """The share of the beam that each ray lets through, which is its inverse variance."""
    if np.abs(integrals).max() > 30:
        raise ValueError(
            f"weights='transmission' needs the sinogram as -log(transmission), but it reaches "
            f"{np.abs(integrals).max():g}: pass the weights as an array instead"
        )
    return np.exp(-integrals)


def filled(data: Array, known: Array) -> Array:
    """A stack whose unknown values are interpolated along the detector, or else across views."""
    if known.all():
        return data
    data = data.copy()
    for sinogram, good in zip(data, known, strict=True):
        _fill(sinogram, good)
        if not (seen := good.any(axis=1)).all():
            _fill(sinogram.T, np.broadcast_to(seen, good.T.shape))
    return data


def _fill(rows: Array, known: Array) -> None:
    index = np.arange(rows.shape[1])
    for i in np.flatnonzero(known.any(axis=1) & ~known.all(axis=1)):
        rows[i] = np.interp(index, index[known[i]], rows[i, known[i]])
