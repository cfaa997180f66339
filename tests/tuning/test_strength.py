"""The automatic alpha against the best of a sweep."""

import numpy as np
import pytest

import fastel
from fastel import simulate
from fastel.simulate import rmse


@pytest.mark.parametrize(
    "penalty", ["el", "patch", "tv", "tv-l2", "huber", "tikhonov", fastel.EL()]
)
@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_automatic_alpha_is_near_the_best(penalty, noise):
    data, A, truth, _ = simulate.ct_case(64, views=40, photons=3e3)
    if noise == "poisson":
        data, scale = simulate.emission_noise(A.forward(truth), 1e5)
        truth = truth * scale

    def solve(alpha):
        return fastel.reconstruct(data, A, penalty=penalty, noise=noise, alpha=alpha)

    chosen = solve("auto")
    best = simulate.sweep(solve, chosen.alpha * 2.0 ** np.arange(-4, 5), truth)
    assert rmse(chosen.image, truth) < 1.25 * best.errors.min()


def points(size):
    image = np.zeros((size, size))
    for y, x in np.random.default_rng(0).integers(size // 4, 3 * size // 4, (12, 2)):
        image[y : y + 2, x : x + 2] = 1
    return image


def blobs(size):
    x, y = np.meshgrid(*[np.linspace(-1, 1, size)] * 2)
    spots = np.random.default_rng(7).uniform([0.3, -0.4, -0.4, 0.1], [1, 0.4, 0.4, 0.25], (8, 4))
    return sum(h * np.exp(-((x - a) ** 2 + (y - b) ** 2) / w**2) for h, a, b, w in spots)


def projector(views):
    angles = np.linspace(0, np.pi, views, endpoint=False)
    return fastel.Projector(fastel.ParallelBeam(angles, 96))


def error_and_least(data, A, truth, noise="gaussian"):
    def solve(alpha):
        return fastel.reconstruct(data, A, noise=noise, alpha=alpha)

    chosen = solve("auto")
    best = simulate.sweep(solve, chosen.alpha * 4.0 ** np.arange(-3, 4), truth)
    return rmse(chosen.image, truth), best.errors.min()


@pytest.mark.parametrize(
    ("phantom", "views", "noise", "level"),
    [
        (simulate.shepp_logan, 180, "poisson", 300),
        (simulate.shepp_logan, 360, "poisson", 1e4),
        (simulate.shepp_logan, 480, "gaussian", 0),
        (points, 120, "poisson", 1e5),
        (points, 30, "gaussian", 0.02),
        (blobs, 20, "gaussian", 1e-3),
        (blobs, 16, "gaussian", 0),
    ],
)
def test_automatic_alpha_at_the_extremes(phantom, views, noise, level):
    fine, A = phantom(192), projector(views)
    truth = fine.reshape(96, 2, 96, 2).mean(axis=(1, 3))
    data, scale = fastel.Projector(A.geometry, fine.shape, 0.5, "strip").forward(fine), 1
    if noise == "poisson":
        data, scale = simulate.emission_noise(data, level)
    else:
        data = data + np.random.default_rng(0).normal(0, level * data.std(), data.shape)
    error, least = error_and_least(data, A, truth * scale, noise)
    assert error < 1.25 * least


@pytest.mark.parametrize(
    ("phantom", "views"), [(simulate.shepp_logan, 48), (simulate.ct_phantom, 30)]
)
def test_clean_data_from_the_same_grid_are_recovered_from_few_views(phantom, views):
    A, truth = projector(views), phantom(96)
    error, least = error_and_least(A.forward(truth), A, truth)
    assert error < min(1.25 * least, 0.005)
