"""The data term: weighted least squares, or the Poisson likelihood."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._runtime.threads import by_rows
from fastel._solvers.curvature import Curvature
from fastel._solvers.emission import Model
from fastel._solvers.vectors import product, ratio

_LEAST_VARIANCE = 0.1  # of the mean count: rays through nothing would otherwise weigh infinitely


@dataclass(frozen=True)
class Misfit:
    """A batch of slices of data, which are zero wherever their weight is."""

    model: Model
    data: Array
    weights: Array | None
    poisson: bool

    def part(self, views: Array) -> Misfit:
        """The same with some of the views."""
        weights = None if self.weights is None else self.weights.take(views, axis=1)
        model = self.model.part(slice(None), views)
        return replace(self, model=model, data=self.data.take(views, axis=1), weights=weights)

    @property
    def plain(self) -> bool:
        """Whether this is weighted least squares on the system alone."""
        model = self.model
        return not (self.poisson or model.psf) and all(
            part is None for part in (model.factors, model.background)
        )

    @property
    def rough(self) -> Misfit:
        """The same on the system's stand-in, if it has one. Only its products are of use."""
        stand_in = self.model.A.stand_in
        return self if stand_in is None else replace(self, model=replace(self.model, A=stand_in))

    def residual(self, images: Array) -> Array:
        """The model's mean less the data."""
        mean = self.model.mean(images)
        by_rows(lambda out, data: np.subtract(out, data, out=out), mean, self.data)
        return mean

    def derivatives(self, residual: Array) -> tuple[Array, Array | None]:
        """The first and second derivative in each ray, given the `residual`."""
        if not self.poisson:
            force = residual if self.weights is None else product(residual, self.weights)
            return force, self.weights
        variance = np.maximum(residual + self.data, self._least_variance)
        precision = (1 if self.weights is None else self.weights) / variance
        # The larger of the expected and the observed curvature keeps steps from overshooting.
        return residual * precision, precision * np.maximum(self.data / variance, 1)

    @functools.cached_property
    def _least_variance(self) -> Array:
        axes = self.model.A.problem_axes
        used = np.broadcast_to(True if self.weights is None else self.weights > 0, self.data.shape)
        total = self.data.sum(axis=axes, dtype=float, keepdims=True)
        mean = total / np.maximum(used.sum(axis=axes, keepdims=True), 1)
        return np.where(mean > 0, _LEAST_VARIANCE * mean, 1).astype(self.data.dtype)

    @functools.cached_property
    def curvature(self) -> Curvature:
        """The Hessian, with the weight that is typical of rays through the object."""
        model, weights = self.model, self.weights
        weight = np.ones(1 if model.A.whole else len(self.data))
        if model.factors is not None:
            weights = model.factors**2 * (1 if weights is None else weights)
        if weights is not None or self.poisson:
            profile = np.abs(self.data).mean(axis=1, dtype=float).reshape(len(weight), -1)
            if weights is not None:
                typical = weights.mean(axis=1, dtype=float).reshape(profile.shape)
                weight = ratio((profile * typical).sum(1), profile.sum(1))
            if self.poisson:
                weight *= ratio(profile.sum(1), (profile**2).sum(1))
        return Curvature(model.A, np.where(weight > 0, weight, 1), model.psf)
