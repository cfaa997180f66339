"""Both engines against the matrix of the same model. test_other_cpus.py runs these again."""

import numba
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import fastel
from fastel._projectors import system_of
from fastel._projectors.cone.upright import Upright


def random_scan(seed, dtype):
    """Even seeds are upright. Rays run from a fifth of a voxel to five voxels apart."""
    rng = np.random.default_rng(seed)
    shape, detector = (tuple(rng.integers(1, 24, n).tolist()) for n in (3, 2))
    if seed % 3 == 0:  # several vectors along z
        shape, detector = (70, *shape[1:]), (75, detector[1])
    angles = np.r_[0, np.pi / 4, np.pi / 2, rng.uniform(0, 6, 2)]
    spacing = np.exp(rng.uniform(-1.5, 1.5, 2)) if seed % 5 < 2 else rng.uniform(0.9, 1.8, 2)
    vectors = fastel.ConeBeam(angles, detector, 300, 100, spacing).vectors.reshape(-1, 4, 3).copy()
    vectors[:, 1] += rng.uniform(-3, 3, (5, 3))
    vectors[:, 2, 2] += rng.uniform(-0.1, 0.1)
    vectors[:, 3] *= rng.choice([-1, 1])
    if seed % 2:
        vectors[2:] = vectors[2:] @ Rotation.from_rotvec(rng.normal(size=(3, 3))).as_matrix()
    kind = fastel.ConeVectors if seed % 4 < 2 else fastel.ParallelVectors3D
    geometry = kind(vectors.reshape(-1, 12), detector)
    return fastel.Projector(geometry, shape, tuple(rng.uniform(0.7, 1.3, 3)), dtype=dtype), rng


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-5), ("float64", 1e-11)])
def test_forward_and_transpose_are_the_matrix(dtype, tolerance):
    for seed in range(24):
        A, rng = random_scan(seed, dtype)
        system, matrix = system_of(A), A.matrix().astype(float)
        assert Upright.suits(system.views, system.grid) == (seed % 2 == 0)
        x, y = rng.random(A.image_shape), rng.random(A.sinogram_shape)
        for found, exact in (
            (A.forward(x), matrix @ x.ravel()),
            (A.adjoint(y), y.ravel() @ matrix),
        ):
            assert found.dtype == dtype and found.min() >= 0
            assert np.abs(found.ravel() - exact).max() <= tolerance * exact.max(), seed
        left, right = np.vdot(A.forward(x), y), np.vdot(x, A.adjoint(y))
        assert left == pytest.approx(right, rel=tolerance / 10)


def test_transpose_on_ties_and_many_bricks_in_float32():
    """Rays along diagonals and through voxel centres must each be taken by exactly one pass."""
    runs = np.array([[1, 1, 1], [1, -1, 0], [0, 1, 1], [0, 0, 1], [-1, 0, 1]], float)
    u = np.cross(runs, [1, 2, 0])
    vectors = np.hstack([runs, 0 * runs, u, np.cross(runs, u)])
    A = fastel.Projector(fastel.ParallelVectors3D(vectors, (15, 19)), (51, 53, 55), 1.0)
    x = np.random.default_rng(0).random(A.image_shape)
    np.testing.assert_allclose(A.forward(x).ravel(), A.matrix() @ x.ravel(), atol=2e-3)
    y = A.forward(x)
    assert np.vdot(x, A.adjoint(y)) == pytest.approx(np.vdot(y, y.astype(float)), rel=1e-5)


def test_transpose_with_the_source_inside_in_float32():
    with pytest.warns(UserWarning, match="source lies inside"):
        A = fastel.Projector(fastel.ConeBeam([0.2, 2], (9, 11), 3, 20, 3), 12, 1.0)
    x, y = np.ones(A.image_shape), np.ones(A.sinogram_shape)
    np.testing.assert_allclose(A.forward(x).ravel(), A.matrix() @ x.ravel(), atol=1e-4)
    np.testing.assert_allclose(A.adjoint(y).ravel(), y.ravel() @ A.matrix(), atol=1e-3)
    assert np.isfinite(fastel.fbp(y, A)).all()


@pytest.mark.parametrize("voxel", [0.3, 0.75, 1.3, 1.9, 4.0])
def test_fdk_back_projects_by_definition(voxel):
    from scipy.ndimage import map_coordinates

    from fastel._projectors.cone.fdk import back_project_filtered

    angles = np.linspace(0, 6, 19)
    A = fastel.Projector(fastel.ConeBeam(angles, (40, 12), 90, 30, 4 / 3), (67, 5, 9), voxel)
    data = np.random.default_rng(0).random(A.sinogram_shape, np.float32)
    z, y, x = np.ix_(*((np.arange(n) - (n - 1) / 2) * voxel for n in A.image_shape))
    expected = np.zeros(A.image_shape)
    for view, angle in zip(data.swapaxes(0, 1), angles, strict=True):
        depth = (90 - x * np.sin(angle) - y * np.cos(angle)) / 120
        aside = x * np.cos(angle) - y * np.sin(angle)
        places = np.broadcast_arrays(z / depth * 0.75 + 19.5, aside / depth * 0.75 + 6.5)
        padded = np.pad(view, [(0, 0), (1, 1)])
        expected += map_coordinates(padded, places, order=1, mode="nearest") / depth**2
    found = back_project_filtered(system_of(A).views, system_of(A).grid, data)
    np.testing.assert_allclose(found, expected, atol=2e-4)


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
@pytest.mark.parametrize("roll", [0.0, 0.1])
def test_results_do_not_depend_on_the_threads(roll):
    geometry = fastel.ConeBeam(np.linspace(0, 6, 7), (270, 30), 600, 0, roll=roll)
    A, results = fastel.Projector(geometry), []
    x = np.random.default_rng(0).random(A.image_shape)
    for threads in (1, numba.config.NUMBA_NUM_THREADS):
        numba.set_num_threads(threads)
        results.append((y := A.forward(x), A.adjoint(y), fastel.fbp(y, A)))
    for one, several in zip(*results, strict=True):
        np.testing.assert_array_equal(one, several)


@pytest.mark.parametrize("pitch", [0.7, 0.8, 0.9, 1.0, 1.1, 1.25, 1.4])
def test_transpose_of_a_tall_band_beside_the_axis_in_float32(pitch):
    """Each pitch takes another number of shifted loads, and most rays miss the band."""
    scan = fastel.ConeBeam([0.1, 1.3, 2.4, 4.5], (410, 30), 900, 0, (pitch, 1.0))
    vectors = scan.vectors.reshape(-1, 4, 3) - np.outer([1, 1, 0, 0], [0, 7, 5.3])
    A = fastel.Projector(fastel.ConeVectors(vectors.reshape(-1, 12), (410, 30)), (403, 3, 18), 1.0)
    rng, matrix = np.random.default_rng(0), A.matrix().astype(float)
    x, y = rng.random(A.image_shape), rng.random(A.sinogram_shape)
    for found, exact in ((A.forward(x), matrix @ x.ravel()), (A.adjoint(y), y.ravel() @ matrix)):
        assert found.min() >= 0
        assert np.abs(found.ravel() - exact).max() <= 2e-5 * exact.max()
