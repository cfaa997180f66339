"""Level rays as a stack of 2D scans, against tracing them in 3D."""

import numpy as np
import pytest

import fastel
from fastel._projectors.cone.sliced import Sliced
from fastel._projectors.cone.upright import Upright
from fastel._projectors.cone.views import Views, Voxels

GRID = Voxels((5, 14, 17), (1.3, 0.8, 0.8))


def views(rows, divergent=False, height=0.4, step=-0.9):
    vectors = fastel.ConeBeam(np.r_[0.1:6:9j], (rows, 20), 40, 20).vectors.reshape(-1, 4, 3).copy()
    vectors[:, 1 - divergent : 2, 2], vectors[:, 3, 2] = height, step
    return Views(vectors, (rows, 20), divergent)


@pytest.mark.parametrize("scan", [views(3), views(11), views(1, divergent=True)])
def test_the_weights_are_those_of_tracing(scan):
    assert Sliced.suits(scan, GRID)
    sliced, traced = Sliced(scan, GRID, np.dtype("f4")), Upright(scan, GRID)
    image = np.random.default_rng(0).random(GRID.shape, np.float32)
    data = traced.forward(image)
    np.testing.assert_allclose(sliced.forward(image), data, atol=1e-4)
    np.testing.assert_allclose(sliced.adjoint(data), traced.adjoint(data), 1e-4, 1e-4)


def test_rays_that_cross_slices_and_oblong_pixels_do_not_suit():
    tilted = views(3)
    tilted.vectors[:, 0, 2] = 0.1
    for scan in (tilted, views(2, divergent=True), views(3, height=np.arange(9.0)[:, None])):
        assert not Sliced.suits(scan, GRID)
    assert not Sliced.suits(views(3), Voxels(GRID.shape, (1, 0.8, 0.9)))
