from types import SimpleNamespace

import numpy as np
import pytest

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
