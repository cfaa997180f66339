"""The robust data term removes outliers, and leaves sound data alone."""

import numpy as np
import pytest

import fastel
from fastel import simulate
from fastel._solvers import robust
from fastel.simulate import rmse

TURN = np.arange(48) * np.pi / 24


def ruined(data, rng, share=0.01):
    hit = rng.random(data.shape) < share
    return np.where(hit, rng.uniform(0, 2 * data.max(), data.shape), data)


def scan(geometry, fine, rng, noise=0.01):
    """Noisy data from a grid twice as fine, their projector and the truth."""
    size = len(fine) // 2
    clean = fastel.Projector(geometry, fine.shape, 0.5, "strip").forward(fine)
    truth = fine.reshape(size, 2, size, 2).mean(axis=(1, 3))
    data = clean + rng.normal(0, noise * clean.max(), clean.shape)
    return data, fastel.Projector(geometry, size, 1.0), truth


def test_the_trend_is_that_of_two_medians(rng):
    x = rng.standard_normal(200).astype("f4")
    out, windows = np.zeros_like(x), np.lib.stride_tricks.sliding_window_view(x, 7)[:160]
    robust._trend(x, out)
    slopes = np.median(np.c_[np.diff(windows), (windows[:, 4] - windows[:, 2]) / 2], axis=1)
    expected = np.median(windows - np.outer(slopes, np.arange(-3, 4)), axis=1)
    np.testing.assert_allclose(out[:160], expected, atol=1e-5)


@pytest.mark.parametrize(
    "geometry",
    [fastel.ParallelBeam(TURN / 2, 92), fastel.FanBeam(TURN, 92, 150, 75, 1.5)],
    ids=["parallel", "fan"],
)
def test_ruined_rays_cost_little_and_sound_ones_nothing(geometry, rng):
    data, A, truth = scan(geometry, simulate.ct_phantom(128), rng)
    plain, bad = rmse(fastel.reconstruct(data, A).image, truth), ruined(data, rng)
    assert rmse(fastel.reconstruct(data, A, robust=True).image, truth) < 1.02 * plain
    assert rmse(fastel.reconstruct(bad, A, robust=True).image, truth) < 1.15 * plain
    assert rmse(fastel.reconstruct(bad, A).image, truth) > 1.5 * plain


def test_wires_are_not_taken_for_outliers(rng):
    fine = 0.05 * (np.hypot(*np.indices((128, 128)) - 63.5) < 55)
    fine[40:42, 50:52] = fine[80:82, 90:92] = fine[64:66, 64:66] = 5
    data, A, truth = scan(fastel.ParallelBeam(TURN / 2, 92), fine, rng, 0.003)
    plain = rmse(fastel.reconstruct(data, A).image, truth)
    assert rmse(fastel.reconstruct(data, A, robust=True).image, truth) < 1.02 * plain


def test_the_rays_along_a_board_are_not_taken_for_outliers(rng):
    x, y = np.indices((256, 256)) - 127.5
    along, across = 0.8 * x + 0.6 * y, abs(0.8 * y - 0.6 * x)
    fine = (abs(along) < 100) * (across < 6.4) * (0.012 + 0.06 * (across > 4.5))
    angles = np.arange(160) * np.pi / 80
    lines = fastel.Projector(fastel.ParallelBeam(angles, 256, 0.5), 256, 0.5).forward(fine)
    passed = rng.poisson(1.5e4 * np.exp(-lines).reshape(160, 128, 2).mean(axis=2)) / 1.5e4
    truth = fine.reshape(128, 2, 128, 2).mean(axis=(1, 3))
    plain, found = (
        fastel.reconstruct(-np.log(passed), angles, weights=passed, alpha=0.3, robust=on).image
        for on in (False, True)
    )
    assert rmse(found, truth) < 1.02 * rmse(plain, truth)


def test_a_few_counts_are_no_outliers_but_a_hot_bin_is(rng):
    A, truth = fastel.Projector(fastel.ParallelBeam(TURN / 2, 64)), simulate.shepp_logan(64)
    counts, scale = simulate.emission_noise(A.forward(truth), 5e3)
    hot = np.where(rng.random(counts.shape) < 0.01, 60, counts)

    def error(data, **options):
        return rmse(fastel.reconstruct(data, A, noise="poisson", **options).image / scale, truth)

    assert error(counts, robust=True) < 1.02 * error(counts)
    assert error(hot, robust=True) < 1.15 * error(counts) < error(hot)


def test_a_stack_with_weights_and_a_users_operator(rng):
    data, A, truth = scan(fastel.ParallelBeam(TURN / 2, 46), simulate.ct_phantom(64), rng)
    own = fastel.Operator(A.matrix(), A.image_shape, A.sinogram_shape)
    stack, weights = np.stack([data, 0 * data]), rng.uniform(0.5, 1, data.shape)
    plain = fastel.reconstruct(stack, own, weights=weights).image
    stack[0] = ruined(data, rng)
    found = fastel.reconstruct(stack, own, weights=weights, robust=True).image
    assert rmse(found[0], truth) < 1.15 * rmse(plain[0], truth)
    assert not found[1].any()


def test_robust_must_be_a_switch():
    with pytest.raises(TypeError, match="robust must be True or False"):
        fastel.reconstruct(np.ones((48, 8)), TURN, robust="yes")
