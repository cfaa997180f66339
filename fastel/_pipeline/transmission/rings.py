"""Rings too wide to tell from the object in a sinogram, where a changing beam has left them.

In the image they differ: the object changes at edges, and they do so gently everywhere. So the
wide stripes are those whose removal leaves the image flattest between its edges, within the
strength that the narrower stripes have shown.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastel._checks import Array
from fastel._pipeline.checks.coarse import Circular, regeared
from fastel._projectors import Projector
from fastel._solvers.fbp import fbp
from fastel.preprocess import bin_pixels

_BINS = 96
_BUMPS = 32  # across the detector, of which the stripes are made
_ROUNDS = 5
_SHARED = 8  # slopes that share their noise, in an image filtered by Hann's window


@dataclass(frozen=True, eq=False)
class WideRings:
    """Smooth stripes of the expected strength, and the slopes that each draws in a coarse image."""

    A: Projector
    factor: int
    bumps: Array  # (bumps, bins)
    slopes: Array  # (bumps, 2, pixels)

    @classmethod
    def of(cls, geometry: Circular, strength: float) -> WideRings:
        """For stripes of about this height."""
        bins = geometry.n_detectors
        factor, spacing = -(-bins // _BINS), bins / _BUMPS
        away = np.arange(bins) / spacing - np.arange(_BUMPS + 1)[:, None]
        bumps = (strength * np.exp(-(away**2))).astype(np.float32)
        A = Projector(regeared(geometry, factor=factor))
        stripes = bin_pixels(bumps, factor)[:, None].repeat(geometry.n_views, axis=1)
        return cls(A, factor, bumps, _slopes(stripes, A))

    def remove(self, sinogram: Array) -> None:
        """Mend one slice in place."""
        found = _slopes(bin_pixels(sinogram, self.factor)[None], self.A)[0]
        amounts, drawn = np.zeros(len(self.bumps)), self.slopes.reshape(len(self.bumps), -1)
        for _ in range(_ROUNDS):
            power = np.sum((found - np.tensordot(amounts, self.slopes, 1)) ** 2, axis=0)
            usual = np.quantile(power, 0.25) + 1e-30  # in the parts that are flat
            # The weights of Geman and McClure, under which an edge pulls no more than noise does.
            weighted = (self.slopes / (_SHARED * usual * (1 + power / (4 * usual)) ** 2)).reshape(
                drawn.shape
            )
            normal = weighted @ drawn.T + np.eye(len(amounts))
            amounts = np.linalg.solve(normal, weighted @ found.ravel())
        sinogram -= (amounts @ self.bumps).astype(np.float32)


def _slopes(sinograms: Array, A: Projector) -> Array:
    """The gradients of their images, inside the field of view."""
    x = np.linspace(-1, 1, A.image_shape[0])
    gradients = np.gradient(fbp(sinograms, A, filter="hann"), axis=(1, 2))
    return np.stack(list(gradients), axis=1)[..., np.hypot(x, x[:, None]) < 0.95]
