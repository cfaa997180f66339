"""The caller's data with their weights and noise model, checked."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._projectors import Setup, System
from fastel._solvers.emission import Model, check_counts
from fastel._solvers.inputs import Inputs
from fastel._solvers.misfit import Misfit


@dataclass(frozen=True)
class Measured:
    """A stack of data, which are zero wherever they are ignored."""

    inputs: Inputs
    model: Model
    weights: Array | None
    mask: Array | None
    poisson: bool

    @classmethod
    def of(
        cls,
        sinogram: ArrayLike,
        A: Setup,
        noise: str = "gaussian",
        weights: ArrayLike | str | None = None,
        mask: ArrayLike | None = None,
        psf: float | None = None,
        factors: ArrayLike | None = None,
        background: ArrayLike | None = None,
    ) -> Measured:
        poisson = _checks.choice("noise", noise, ("gaussian", "poisson")) == "poisson"
        inputs = Inputs.of("sinogram", sinogram, A, check_values=False)
        model, data = Model.of(inputs, psf, factors, background), inputs.data
        derive = isinstance(weights, str)
        if derive and _checks.choice("weights", weights, ("transmission",)) and poisson:
            raise ValueError("weights='transmission' is for line integrals, not noise='poisson'")
        given = None if derive else inputs.like_data("weights", weights)

        used = [factor > 0 for factor in (given, model.factors) if factor is not None]
        if np.ma.is_masked(sinogram):
            used.append(~np.ma.getmaskarray(np.ma.asarray(sinogram)).reshape(data.shape))
        if used and not (kept := np.logical_and.reduce(used)).all():
            data = np.where(kept, data, 0)
            given = kept.astype(data.dtype) if given is None else given * kept
        _checks.finite("sinogram", data, ": give such values a weight of zero to ignore them")
        if poisson:
            check_counts("sinogram", data, inputs.A)
        if derive:
            given = _transmitted(data) * (1 if given is None else given)
        support = inputs.like_image("mask", mask)
        if support is not None:
            support = support != 0
        return cls(replace(inputs, data=data), model, given, support, poisson)

    @classmethod
    def binned(cls, misfit: Misfit, factor: int) -> Measured | None:
        """A data term's data with ``factor`` bins merged, if its system has such a form."""
        A = misfit.model.A.coarser(factor) if misfit.plain else None
        if A is None:
            return None

        def merged(values: Array) -> Array:
            kept = values[..., : A.data_shape[-1] * factor]
            return kept.reshape(len(kept), *A.data_shape, factor).sum(axis=-1)

        given = np.ones_like(misfit.data) if misfit.weights is None else misfit.weights
        weights = merged(given)
        data = merged(given * misfit.data) / np.where(weights > 0, weights, 1)
        return cls(Inputs(A, data, False), Model(A), weights, None, False)

    def misfit(self, slices: slice | list[int], A: System) -> Misfit:
        """The data term of some slices, on the grid of ``A``."""
        weights = None if self.weights is None else _checks.native(self.weights[slices], A.dtype)
        model = replace(self.model.part(slices), A=A)
        return Misfit(model, self.inputs.data[slices], weights, self.poisson)


def _transmitted(integrals: Array) -> Array:
    """The share of the beam that each ray lets through, which is its inverse variance."""
    if np.abs(integrals).max() > 30:
        raise ValueError(
            f"weights='transmission' needs the sinogram as -log(transmission), but it reaches "
            f"{np.abs(integrals).max():g}: pass the weights as an array instead"
        )
    return np.exp(-integrals)
