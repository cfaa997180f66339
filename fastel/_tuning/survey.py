"""What the data show before any solve."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastel._checks import Array
from fastel._solvers.misfit import Misfit
from fastel._tuning import band


@dataclass(frozen=True)
class Survey:
    """Facts about a data term that several choices need, each found once."""

    misfit: Misfit

    @cached_property
    def integrals(self) -> Array:
        """The data less the detector's response, with ignored values filled from beside them."""
        model, data, weights = self.misfit.model, self.misfit.data, self.misfit.weights
        if model.background is not None:
            data = data - model.background
        if model.factors is not None:
            data = np.divide(data, model.factors, out=np.zeros_like(data), where=model.factors > 0)
        if weights is None:
            return data
        # Values that barely count are no more use to an unweighted filter than missing ones.
        known = weights > 1e-4 * weights.mean(axis=(1, 2), keepdims=True)
        if known.all():
            return data
        data = data.copy()
        for sinogram, good in zip(data, known, strict=True):
            _fill(sinogram, good)
            _fill(sinogram.T, np.broadcast_to(good.any(axis=1), good.T.shape))
        return data

    @cached_property
    def noise_shares(self) -> Array:
        """By problem and cosine along the detector, the share of the power that is noise."""
        return band.noise_shares(self.misfit.model.A, self.integrals)

    @cached_property
    def band(self) -> Array:
        """By problem, the share of the detector's frequencies at which signal outweighs noise."""
        return band.resolved_band(self.misfit.model.A, self.integrals, self.noise_shares)


def _fill(rows: Array, known: Array) -> None:
    index = np.arange(rows.shape[1])
    for i in np.flatnonzero(known.any(axis=1) & ~known.all(axis=1)):
        rows[i] = np.interp(index, index[known[i]], rows[i, known[i]])
