import numpy as np
import pytest


class Balls:
    """Ellipsoids as (value, centre, semi-axes) in x, y, z, with exact line integrals."""

    def __init__(self, *parts):
        self.parts = [(value, np.array(centre), np.array(axes)) for value, centre, axes in parts]

    def data(self, geometry):
        """The mean of four rays in each pixel."""
        first, middle, u, v = geometry.vectors.reshape(-1, 4, 1, 3).swapaxes(0, 1)
        rows, columns = (np.arange(2 * n) / 2 - n / 2 + 0.25 for n in geometry.detector_shape)
        pixels = middle + rows[:, None, None, None] * v + columns[:, None] * u
        runs = first if "Parallel" in type(geometry).__name__ else pixels - first
        runs, total = runs / np.linalg.norm(runs, axis=-1, keepdims=True), 0
        for value, centre, axes in self.parts:
            p, q = (pixels - centre) / axes, runs / axes
            a, b, c = (q * q).sum(-1), (p * q).sum(-1), (p * p).sum(-1) - 1
            total += value * 2 * np.sqrt(np.maximum(b * b - a * c, 0)) / a
        return total.reshape(len(rows) // 2, 2, len(u), -1, 2).mean(axis=(1, 4))

    def volume(self, A):
        """The mean of 27 points in each voxel."""
        sides = zip(A.image_shape, np.broadcast_to(A.pixel_size, 3), strict=True)
        z, y, x = np.ix_(*((np.arange(3 * n) - (3 * n - 1) / 2) * size / 3 for n, size in sides))
        fine = sum(
            value
            * (sum(((p - c) / a) ** 2 for p, c, a in zip((x, -y, z), *shape, strict=True)) <= 1)
            for value, *shape in self.parts
        )
        return fine.reshape(np.ravel([(n, 3) for n in A.image_shape])).mean(axis=(1, 3, 5))


@pytest.fixture(scope="session")
def balls():
    return Balls


@pytest.fixture(scope="session")
def phantom():
    """It fits a cube of side 32, and has no mirror symmetry."""
    return Balls((1.0, (1, -0.5, 0.5), (12, 10, 10.5)), (1.0, (5, 3, 4), (3.5, 3.5, 3.5)))


@pytest.fixture(scope="session")
def error():
    return lambda found, truth: np.linalg.norm(found - truth) / np.linalg.norm(truth)
