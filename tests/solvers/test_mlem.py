import numpy as np
import pytest

import fastel
from fastel import simulate

ANGLES = np.linspace(0, np.pi, 50, endpoint=False)


@pytest.fixture(scope="module")
def scan():
    truth = simulate.bone_phantom(32).image
    A = fastel.Projector(fastel.ParallelBeam(ANGLES, 32))
    counts, scale = simulate.emission_noise(A.forward(truth), 2e4)
    return counts, A, truth * scale


def test_equals_dense_mlem_with_the_whole_model():
    rng = np.random.default_rng(0)
    A = fastel.Projector(fastel.ParallelBeam(ANGLES[::5], 31), (12, 12), dtype="float64")
    lags = np.subtract.outer(np.arange(31), np.arange(31))
    kernel = 0.5 ** (2 * lags / 3.0) ** 2
    factors, background = rng.uniform(0.2, 1, (2, 10, 31))
    factors[:, 14] = 0
    system = factors.reshape(-1, 1) * (np.kron(np.eye(10), kernel / kernel[15].sum()) @ A.matrix())
    counts = rng.poisson(5, (10, 31)).astype(float)
    image = np.ones(144)
    for _ in range(8):
        image *= system.T @ (counts.ravel() / (system @ image + background.ravel())) / system.sum(0)
    counts[:, 14] = np.nan
    options = {"psf": 3, "factors": factors, "background": background, "initial": np.ones((12, 12))}
    found = fastel.mlem(counts, A, iterations=8, **options).image
    np.testing.assert_allclose(found.ravel(), image, rtol=1e-3)


def test_plain_mlem_raises_the_likelihood_and_conserves_counts(scan):
    counts, A, _ = scan
    A, means = fastel.Projector(A.geometry, A.image_shape, dtype="float64"), []
    fastel.mlem(counts, A, iterations=40, callback=lambda image: means.append(A.forward(image)))
    likelihood = [(counts * np.log(np.maximum(mean, 1e-300)) - mean).sum() for mean in means]
    assert np.diff(likelihood).min() > 0
    np.testing.assert_allclose([mean.sum() for mean in means], counts.sum(), rtol=1e-8)


def test_denoising_step_solves_its_system(scan):
    counts, A, _ = scan
    A = fastel.Projector(A.geometry, A.image_shape, dtype="float64")
    plain = fastel.mlem(counts, A, iterations=1).image
    system = np.eye(plain.size) + 2 * fastel.EL().matrix(plain).toarray()
    found = fastel.mlem(counts, A, penalty="el", alpha=2, iterations=1, inner=200).image
    np.testing.assert_allclose(found.ravel(), np.linalg.solve(system, plain.ravel()), atol=1e-9)


@pytest.fixture(scope="module")
def noisy():
    """The error of MLEM with some options, as a share of plain MLEM's."""
    A, truth = fastel.Projector(fastel.ParallelBeam(ANGLES, 48)), simulate.ct_phantom(48)
    counts, scale = simulate.emission_noise(A.forward(truth), 2e4)

    def error(**options):
        return simulate.rmse(fastel.mlem(counts / scale, A, **options).image, truth)

    plain = error()
    return lambda **options: error(**options) / plain


@pytest.mark.parametrize(("penalty", "alpha"), [("el", 1), ("tv", 0.02), ("huber", 0.02)])
def test_penalties_act_within_five_steps(noisy, penalty, alpha):
    assert noisy(penalty=penalty, alpha=alpha) < 0.7


@pytest.mark.parametrize("penalty", ["el", "tv", "tv-l2", "huber", "tikhonov"])
@pytest.mark.parametrize("alpha", [1e-20, 1e3, 1e12, 1e30])
def test_stable_for_any_alpha(scan, penalty, alpha):
    counts, A, truth = scan
    image = fastel.mlem(counts, A, penalty=penalty, alpha=alpha, iterations=15).image
    assert 0 <= image.min() <= image.max() < 3 * truth.max()


@pytest.mark.parametrize("subsets", [2, 3, 7, 50])
def test_every_count_of_subsets_works(scan, subsets):
    _, A, truth = scan
    image = fastel.mlem(A.forward(truth), A, subsets=subsets, iterations=100 // subsets).image
    assert simulate.rmse(image, truth) < 0.2


@pytest.mark.parametrize("kernel", ["linear", "strip"])
def test_long_runs_with_unseen_pixels_stay_bounded(kernel):
    A = fastel.Projector(fastel.ParallelBeam(ANGLES[:8], 16, center=1.0), (32, 32), kernel=kernel)
    counts = np.random.default_rng(1).poisson(A.forward(np.full((32, 32), 0.02)))
    image = fastel.mlem(counts, A, iterations=1000).image
    unseen = np.asarray(A.matrix().sum(axis=0)).reshape(32, 32) == 0
    assert unseen.any()
    assert not image[unseen].any()
    assert 0 <= image.min() <= image.max() < 100 * counts.max()


def test_bad_input_is_named(scan):
    counts, A, _ = scan
    with pytest.raises(ValueError, match="counts must not be negative"):
        fastel.mlem(counts - 1, A)
    with pytest.raises(ValueError, match="no penalty"):
        fastel.mlem(counts, A, alpha=1)
    with pytest.raises(ValueError, match="subsets must be at most 50"):
        fastel.mlem(counts, A, subsets=51)
    with pytest.raises(ValueError, match="factors has shape"):
        fastel.mlem(counts, A, factors=np.ones(5))
