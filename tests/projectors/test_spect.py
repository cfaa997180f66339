"""The SPECT operator, against closed forms and its own transpose."""

import doctest
import pickle

import numba
import numpy as np
import pytest

import fastel
from fastel import SpectProjector
from fastel._projectors.spect import projector as spect
from fastel._runtime.threads import thread_limit

SIZE, PIXEL, BODY, WATER, BLUR = 64, 0.4, 10.0, 0.15, (0.02, 0.15)
GRID = (np.arange(SIZE) - (SIZE - 1) / 2) * PIXEL


def disc(radius, x=0.0, y=0.0):
    fine = (np.arange(4 * SIZE) - (4 * SIZE - 1) / 2) * PIXEL / 4
    inside = np.hypot(fine - x, -fine[:, None] - y) < radius
    return inside.reshape(SIZE, 4, SIZE, 4).mean(axis=(1, 3))


def turn(views):
    return np.linspace(0, 2 * np.pi, views, endpoint=False)


def random_camera(shape, views=7):
    rng = np.random.default_rng(0)
    angles, radii = rng.uniform(0, 2 * np.pi, views), rng.uniform(5, 30, views)
    return SpectProjector(angles, shape, 0.5, 0.2 * rng.random(shape), radii, (0.04, 0.1))


@pytest.mark.parametrize(("row", "column"), [(24, 45), (50, 31)])
def test_a_source_in_a_cylinder_gives_the_analytic_counts_place_and_width(row, column):
    angles = turn(24)
    radii = 18 + 4 * np.cos(2 * angles)
    A = SpectProjector(angles, (19, SIZE, SIZE), PIXEL, WATER * disc(BODY), radii, BLUR)
    image = np.zeros(A.image_shape)
    image[9, row, column] = 1 / PIXEL
    data = A.forward(image).astype(float)

    x, y = GRID[column], -GRID[row]
    t, s = x * np.cos(angles) + y * np.sin(angles), y * np.cos(angles) - x * np.sin(angles)
    counts = data.sum(axis=(0, 2))
    place = data.sum(axis=0) @ GRID / counts
    across = np.sqrt(data.sum(axis=0) @ GRID**2 / counts - place**2)
    axial = np.sqrt(((np.arange(19) - 9) * PIXEL) ** 2 @ data.sum(axis=2) / counts)
    np.testing.assert_allclose(counts, np.exp(WATER * (s - np.sqrt(BODY**2 - t**2))), rtol=0.015)
    np.testing.assert_allclose(place, t, atol=0.01 * PIXEL)
    for width in (across, axial):
        np.testing.assert_allclose(width, BLUR[0] * (radii - s) + BLUR[1], rtol=0.01)


def test_the_blur_is_gaussian():
    A = SpectProjector([0.0], (21, 21, 21), 1.0, radius=30.0, blur=(0.04, 0.5))
    image = np.zeros(A.image_shape)
    image[10, 10, 10] = 1
    bell = np.exp(-0.5 * ((np.arange(21) - 10) / 1.7) ** 2) / (1.7 * np.sqrt(2 * np.pi))
    np.testing.assert_allclose(
        A.forward(image)[:, 0], np.outer(bell, bell), atol=0.02 * bell[10] ** 2
    )


def test_without_attenuation_and_blur_it_is_the_plain_projector():
    image, angles = disc(9) + disc(3, 4, 2), turn(16)
    plain = fastel.Projector(fastel.ParallelBeam(angles, SIZE, PIXEL), kernel="strip")
    ours = SpectProjector(angles, (SIZE, SIZE), PIXEL).forward(image)
    assert fastel.simulate.rmse(ours, plain.forward(image)) < 0.005


@pytest.mark.parametrize("shape", [(20, 9, 14), (3, 17, 6), (1, 1, 1), (11, 12)])
def test_the_adjoint_is_the_transpose(shape):
    A, rng = random_camera(shape), np.random.default_rng(1)
    image, data = rng.normal(size=A.image_shape), rng.normal(size=A.sinogram_shape)
    there, back = A.forward(image), A.adjoint(data)
    scale = np.linalg.norm(there) * np.linalg.norm(data)
    assert abs(np.vdot(there, data) - np.vdot(image, back)) < 1e-6 * scale


def test_subsets_stacks_and_copies_agree_with_the_whole():
    A = random_camera((11, 12))
    stack = np.random.default_rng(1).random((18, 11, 12))
    data = A.forward(stack)
    np.testing.assert_array_equal(A.forward(stack[17]), data[17])
    np.testing.assert_array_equal(A.subset([5, 0]).forward(stack), data[:, [5, 0]])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(A)).forward(stack), data)


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
def test_results_do_not_depend_on_the_threads():
    A = random_camera((40, 33, 33), views=9)
    image = np.random.default_rng(1).random(A.image_shape)
    with thread_limit(1):
        alone = A.adjoint(A.forward(image))
    np.testing.assert_array_equal(A.adjoint(A.forward(image)), alone)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"image_shape": (2, 3, 4, 5)}, "image_shape must be"),
        ({"attenuation": np.zeros((4, 8, 8))}, "on the image's grid"),
        ({"attenuation": np.full((8, 8), -1000)}, "Hounsfield"),
        ({"attenuation": np.full((8, 8), np.nan)}, "attenuation must be finite"),
        ({"blur": (0.02, 1)}, "needs radius"),
        ({"blur": 0.5, "radius": 9}, "a pair"),
        ({"blur": (-0.02, 1), "radius": 9}, "blur must not be negative"),
        ({"blur": (1.5, 0.02), "radius": 9}, r"\(slope, intercept\)"),
        ({"radius": [9, 9]}, "each of the 3 views"),
        ({"radius": 0}, "radius must be positive"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        SpectProjector(**{"angles": turn(3), "image_shape": (2, 8, 8), **options})


def test_a_map_in_the_wrong_unit_is_warned_of():
    with pytest.warns(UserWarning, match="per unit of pixel_size"):
        SpectProjector(turn(3), (SIZE, SIZE), 10 * PIXEL, WATER * disc(BODY))


@pytest.fixture(scope="module")
def phantom():
    """Counts from a grid twice as fine, their projector, and the truth."""
    body = np.zeros((12, 1, 1)) + disc(BODY)
    activity = (body + 3 * disc(2.5, 4, 3)) * (np.abs(np.arange(12) - 5.5) < 4)[:, None, None]
    fine = SpectProjector(turn(32), body.shape, PIXEL, WATER * body, 16, BLUR).forward(activity)

    def coarse(volume):
        return volume.reshape(6, 2, SIZE // 2, 2, SIZE // 2, 2).mean(axis=(1, 3, 5))

    A = SpectProjector(turn(32), (6, 32, 32), 2 * PIXEL, WATER * coarse(body), 16, BLUR)
    mean = 30 * fine.reshape(6, 2, 32, 32, 2).mean(axis=(1, 4))
    return np.random.default_rng(0).poisson(mean), A, 30 * coarse(activity)


SOLVERS = {
    "osem": lambda data, A: fastel.mlem(data, A, subsets=4, iterations=5, post_filter=1).image,
    "penalised mlem": lambda data, A: fastel.mlem(data, A, penalty="el", alpha=0.01).image,
    "counts": lambda data, A: fastel.reconstruct(data, A, noise="poisson").image,
    "subsets": lambda data, A: fastel.reconstruct(data, A, noise="poisson", subsets=4).image,
    "gaussian": lambda data, A: fastel.reconstruct(data, A).image,
    "cgls": lambda data, A: fastel.cgls(data, A, iterations=12).image,
    "lagged": lambda data, A: fastel.lagged_diffusivity(data, A, alpha=0.1, outer=6).image,
}


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_recovers_the_total_activity(phantom, name):
    data, A, truth = phantom
    image = SOLVERS[name](data, A)
    assert image.sum() == pytest.approx(truth.sum(), rel=0.02)
    assert fastel.simulate.rmse(image, truth) < 0.3


def test_fbp_makes_a_first_order_correction(phantom):
    data, A, truth = phantom
    inside = truth > 0.5 * np.median(truth[truth > 0])
    assert fastel.fbp(data, A)[inside].sum() == pytest.approx(truth[inside].sum(), rel=0.2)


def test_the_docstrings_example():
    failed, attempted = doctest.testmod(spect)
    assert attempted
    assert not failed
