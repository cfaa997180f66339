from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation

# Value, then the centre and the half axes as (x, y, z) in units of the object's size.
ELLIPSOIDS = [
    (1.0, (0.06, -0.04, 0.0), (0.8, 0.62, 0.7)),
    (1.5, (0.42, 0.12, 0.2), (0.17, 0.17, 0.17)),
    (1.0, (-0.3, -0.22, -0.12), (0.24, 0.12, 0.16)),
    (-0.8, (-0.12, 0.28, 0.04), (0.12, 0.18, 0.3)),
    (2.0, (0.18, -0.38, -0.02), (0.09, 0.09, 0.09)),
]


def project(angles, shape, distances, pitch, size, center=None, center_row=None, roll=0.0):
    """Exact (rows, views, columns) line integrals of an object whose thickness is about 1."""
    (rows, columns), (down, across) = shape, np.broadcast_to(pitch, 2)
    c = (np.arange(columns) - ((columns - 1) / 2 if center is None else center)) * across
    r = (np.arange(rows)[:, None] - ((rows - 1) / 2 if center_row is None else center_row)) * down
    u, v = c * np.cos(roll) - r * np.sin(roll), c * np.sin(roll) + r * np.cos(roll)
    out = np.zeros((rows, len(angles), columns), np.float32)
    for view, angle in enumerate(angles):
        cos, sin, far = np.cos(angle), np.sin(angle), sum(distances)
        source = distances[0] * np.array([sin, -cos, 0])
        ray = np.stack([u * cos - far * sin, u * sin + far * cos, v], axis=-1)
        ray /= np.linalg.norm(ray, axis=-1, keepdims=True)
        for value, middle, axes in ELLIPSOIDS:
            start, step = (source / size - middle) / axes, ray / axes
            a, b = np.square(step).sum(axis=-1), step @ start
            out[:, view] += value * np.sqrt(np.maximum(b**2 - a * (start @ start - 1), 0)) / a
    return out


def sample(shape, voxel, size):
    """The object at the centres of (slices, rows, columns) voxels, per unit of length."""
    sides = zip(shape, np.broadcast_to(voxel, 3) * [1, -1, 1], strict=True)
    z, y, x = np.meshgrid(
        *((np.arange(n) - (n - 1) / 2) * d / size for n, d in sides), indexing="ij"
    )
    points = np.stack([x, y, z], axis=-1)
    inside = (v * (np.square((points - m) / a).sum(axis=-1) < 1) for v, m, a in ELLIPSOIDS)
    return sum(inside) / (2 * size)


@pytest.fixture(scope="session")
def ellipsoids():
    return SimpleNamespace(project=project, sample=sample)


@dataclass
class Scanner:
    """A turntable in a laboratory, whose voxel is 1 mm. Angles are in degrees, lengths in mm."""

    degrees: np.ndarray
    shape: tuple = (40, 64)
    near: float = 140.0  # half the way to the detector; infinite for parallel rays
    stage: float = 0.0
    tilt: float = 0.0
    roll: float = 0.0
    detector: tuple = (0.0, 0.0)  # the column and row of its normal, from the middle
    heights: np.ndarray | float = 0.0

    def vectors(self):
        cone = np.isfinite(self.near)
        u, v = np.array([[1, 0, 0], [0, 0, 1]]) * (2 if cone else 1)
        middle = [0, self.near if cone else 0, 0] - self.detector[0] * u - self.detector[1] * v
        room = np.array([[0, -self.near if cone else -1, 0], middle, u, v])
        points = np.array([[cone], [1], [0], [0]])
        room = room - points * [self.stage, 0, 0]
        table = Rotation.from_euler("xy", [self.tilt, self.roll], degrees=True)
        turns = Rotation.from_euler("z", self.degrees[:, None], degrees=True).as_matrix()
        vectors = table.inv().apply(room) @ turns.swapaxes(1, 2)
        vectors[..., 2] += np.outer(self.heights, points)
        return vectors.reshape(-1, 12)

    def project(self, parts):
        """(views, rows, columns) line integrals of ellipsoids (value, centre, half axes)."""
        rows, columns = (np.arange(n) - (n - 1) / 2 for n in self.shape)
        out = np.zeros((len(self.degrees), *self.shape))
        for frame, (first, middle, u, v) in zip(out, self.vectors().reshape(-1, 4, 3), strict=True):
            pixels = middle + rows[:, None, None] * v + columns[:, None] * u
            rays = pixels - first if np.isfinite(self.near) else first + 0 * pixels
            rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
            for value, centre, axes in parts:
                p, q = (pixels - centre) / axes, rays / axes
                a, b, c = (np.einsum("...k,...k", *pair) for pair in ((q, q), (p, q), (p, p)))
                frame += 2 * value * np.sqrt(np.maximum(b * b - a * (c - 1), 0)) / a
        return out

    def write(self, pattern, parts, rng):
        """TIFF files with an open beam of 50000. Returns their line integrals."""
        frames = rng.poisson(5e4 * np.exp(-self.project(parts))).astype("u2")
        for at, frame in enumerate(frames):
            tifffile.imwrite(str(pattern).format(at + 1), frame)
        return -np.log(frames / 5e4)


@pytest.fixture(scope="session")
def scanner():
    return Scanner
