import numpy as np
import pytest


@pytest.fixture(scope="session")
def discs():
    """The exact sinogram of some discs within `radius` bins of the axis; its peak is about 2.

    `focus` is the distance from the source to the detector of a fan beam, in bins.
    """

    def sinogram(angles, bins=128, center=None, radius=48, focus=np.inf):
        rng = np.random.default_rng(1)
        u = (np.arange(3 * bins) - 1) / 3 - ((bins - 1) / 2 if center is None else center)
        fan = np.arctan(u / focus)
        t, theta = u * np.cos(fan) / radius, np.asarray(angles)[:, None] - fan
        shapes = [
            (0.08, 0.05, 0.88, 0.7),
            *rng.uniform([-0.5, -0.5, 0.04, -0.5], [0.5, 0.5, 0.14, 1.5], (14, 4)),
        ]
        total = sum(
            2
            * value
            * np.sqrt(np.maximum(r**2 - (t - x * np.cos(theta) - y * np.sin(theta)) ** 2, 0))
            for x, y, r, value in shapes
        )
        return total.reshape(len(theta), bins, 3).mean(axis=2)

    return sinogram
