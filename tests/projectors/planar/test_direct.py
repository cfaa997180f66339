"""The projector without tables, against the reference weights."""

import numpy as np
import pytest
from scipy import sparse

import fastel
from fastel._projectors.grid import Grid
from fastel._projectors.reference import system_matrix
from fastel._runtime.threads import thread_limit
from fastel.compat.astra._direct import Direct, SartStep

ANGLES = np.r_[0.3:6.2:7j, np.pi / 4]
CASES = [("linear", False), ("siddon", True), ("strip", False), ("strip", True)]


def pair(kernel, fan, shape, bins, spacing):
    if fan:
        geometry = fastel.FanBeam(ANGLES, bins, 0.7 * max(shape) + 9, 20, 2 * spacing, bins / 2 + 1)
    else:
        geometry = fastel.ParallelBeam(ANGLES, bins, spacing, bins / 2 + 1)
    direct = Direct(geometry._vectors(), bins, fan, Grid(shape, 0.8), kernel)
    return direct, geometry


@pytest.mark.parametrize(("kernel", "fan"), CASES)
@pytest.mark.parametrize(
    ("shape", "bins", "spacing"), [((1, 1), 3, 1.0), ((139, 30), 61, 1.7), ((9, 50), 8, 6.0)]
)
def test_the_weights_are_the_references(kernel, fan, shape, bins, spacing):
    direct, geometry = pair(kernel, fan, shape, bins, spacing)
    matrix = system_matrix(geometry, Grid(shape, 0.8), kernel)
    rng = np.random.default_rng(0)
    image, data = rng.random(shape, np.float32), rng.random((len(ANGLES), bins), np.float32)
    np.testing.assert_allclose(direct.forward(image).ravel(), matrix @ image.ravel(), 1e-5, 1e-4)
    np.testing.assert_allclose(direct.adjoint(data).ravel(), matrix.T @ data.ravel(), 1e-5, 1e-4)
    listed = sparse.csr_array(tuple(direct.rows(np.arange(data.size))), matrix.shape)
    assert abs(listed - matrix).max() < 1e-4


@pytest.mark.parametrize(("kernel", "fan"), CASES)
def test_sart_is_its_formula_on_any_number_of_threads(kernel, fan):
    shape, bins, order = (139, 130), 120, np.array([3, 0, 3, 7, 5])
    direct, geometry = pair(kernel, fan, shape, bins, 1.0)
    matrix = fastel.Projector(geometry, shape, 0.8, kernel).matrix()
    rng = np.random.default_rng(1)
    free = (rng.random(shape) > 0.1).astype(np.float32)
    data, lengths = direct.forward(rng.random(shape, np.float32)), direct.forward(free)
    active = rng.random(data.shape) > 0.1
    expected = 0.3 * free.ravel()
    for view in order:
        rays = np.flatnonzero(active[view] & (lengths[view] * 0.8 > 5))
        rows, length = matrix[view * bins + rays], lengths[view, rays]
        moved = rows.T @ length > 5
        steps = rows.T @ ((data[view, rays] - rows @ expected) / length)
        expected[moved] += 0.7 * steps[moved] / (rows.T @ np.ones(len(rays)))[moved]
        expected = expected.clip(0.1, 0.55) * free.ravel()
    images = [0.3 * free, 0.3 * free]
    for threads, image in enumerate(images, 1):
        with thread_limit(threads):
            direct.sart(order, data, active, free, SartStep(0.7, 5.0, 0.1, 0.55), image)
    np.testing.assert_array_equal(*images)
    assert np.mean(np.abs(images[0].ravel() - expected) > 1e-4) < 1e-3  # some lie on the threshold
