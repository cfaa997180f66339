import numpy as np
import pytest
from scipy import optimize

import fastel
from fastel import simulate
from fastel._tuning.api import calibrate
from fastel.simulate import rmse

DEFAULTS = fastel.reconstruct.__wrapped__.__kwdefaults__


def half_turn(views):
    return np.linspace(0, np.pi, views, endpoint=False)


@pytest.fixture(scope="module")
def case():
    return simulate.ct_case(64, views=40, photons=3e3)


@pytest.fixture(scope="module")
def dense():
    A = fastel.Projector(fastel.ParallelBeam(half_turn(24), 23), (16, 16), dtype="float64")
    return A, A.matrix().toarray(), simulate.shepp_logan(16)


def test_the_ct_case_beats_tuned_svmbir():
    data, A, truth, _ = simulate.ct_case()
    result = fastel.reconstruct(data, A)
    assert rmse(result.image, truth) < 0.0183  # svmbir's, tuned by the truth
    assert result.stop_reason == "converged"
    np.testing.assert_array_equal(
        fastel.reconstruct(data, A, alpha=result.alpha).image, result.image
    )


@pytest.mark.parametrize("preconditioner", ["auto", None, "fourier", "superlu"])
def test_bound_mask_and_weights_are_inside_the_solver(dense, preconditioner):
    A, matrix, truth = dense
    rng = np.random.default_rng(0)
    data = A.forward(truth) + rng.normal(0, 1, A.sinogram_shape)
    weights, mask = rng.uniform(0, 2, data.shape), rng.random(truth.shape) < 0.9
    root = np.sqrt(weights).ravel()
    stacked = np.vstack([root[:, None] * matrix[:, mask.ravel()], np.sqrt(2) * np.eye(mask.sum())])
    exact = optimize.nnls(stacked, np.append(root * data.ravel(), np.zeros(mask.sum())))[0]
    image = fastel.reconstruct(
        data, A, penalty="tikhonov", alpha=2, weights=weights, mask=mask,
        preconditioner=preconditioner, tolerance=1e-9, iterations=2000,
    ).image  # fmt: skip
    assert (exact == 0).sum() > 20
    np.testing.assert_allclose(image[mask], exact, atol=1e-6)
    assert not image[~mask].any()


def test_without_the_bound_it_is_the_papers_fixed_point(dense):
    A, _, truth = dense
    data, options = A.forward(truth), {"penalty": fastel.Huber(scale=1), "alpha": 0.3}
    ours = fastel.reconstruct(data, A, nonnegative=False, tolerance=1e-8, iterations=900, **options)
    paper = fastel.lagged_diffusivity(data, A, outer=300, inner=20, preconditioner=None, **options)
    np.testing.assert_allclose(ours.image, paper.image, atol=1e-5)


def test_counts_maximise_the_penalised_likelihood(dense):
    A, matrix, truth = dense
    rng = np.random.default_rng(1)
    factors, background = rng.uniform(0.5, 1, A.sinogram_shape), 4.0
    system = factors.reshape(-1, 1) * matrix
    counts = rng.poisson(system @ (10 * truth.ravel()) + background)

    def objective(u):
        mean = system @ u + background
        return (mean - counts * np.log(mean)).sum() + 0.05 * u @ u, system.T @ (
            1 - counts / mean
        ) + 0.1 * u

    exact = optimize.minimize(
        objective,
        np.ones(256),
        jac=True,
        bounds=[(0, None)] * 256,
        options={"ftol": 0, "gtol": 1e-9},
    ).x
    image = fastel.reconstruct(
        counts.reshape(A.sinogram_shape), A, noise="poisson", penalty="tikhonov", alpha=0.1,
        factors=factors, background=background, margin=0, tolerance=1e-8, iterations=2000,
    ).image  # fmt: skip
    np.testing.assert_allclose(image.ravel(), exact, atol=1e-3)


def test_a_stiff_penalty_does_not_take_noise_for_edges():
    A, truth = fastel.Projector(fastel.ParallelBeam(half_turn(60), 96)), simulate.shepp_logan(96)
    counts, scale = simulate.emission_noise(A.forward(truth), 3e3)
    image = fastel.reconstruct(counts, A, noise="poisson", sharpness=-8).image
    assert image.max() < scale * truth.max()
    assert rmse(image, truth * scale) < 0.8


def test_converged_means_near_the_solution(case):
    data, A, *_ = case
    result = fastel.reconstruct(data, A)
    limit = fastel.reconstruct(data, A, alpha=result.alpha, tolerance=0, iterations=300)
    assert (result.stop_reason, limit.stop_reason) == ("converged", "iterations")
    assert rmse(result.image, limit.image) < 3e-3


def test_small_steps_under_a_stiff_penalty_are_not_taken_for_convergence():
    data, A, truth, _ = simulate.ct_case(128, views=45)
    result = fastel.reconstruct(data, A, penalty=fastel.TV(), alpha=4, preconditioner=None)
    assert rmse(result.image, truth) < 0.7 * rmse(fastel.fbp(data, A, filter="hann"), truth)


def test_steps_that_the_bound_spoils_are_not_taken_for_convergence(case):
    _, A, truth, _ = case
    counts, _ = simulate.emission_noise(A.forward(truth), 3e6, psf=4)
    options = {"noise": "poisson", "psf": 4, "alpha": 2.36e-3}
    # MLEM leaves the background just above the bound.
    from_mlem, from_fbp = (fastel.reconstruct(counts, A, subsets=s, **options) for s in (7, None))
    assert rmse(from_mlem.image, from_fbp.image) < 0.03


def test_sharpness_moves_alpha_and_the_image(case):
    soft, usual, sharp = (fastel.reconstruct(*case[:2], sharpness=s) for s in (-2, 0, 2))
    assert (soft.alpha, sharp.alpha) == pytest.approx((4 * usual.alpha, usual.alpha / 4))
    roughness = [np.abs(np.diff(result.image, 2)).sum() for result in (soft, usual, sharp)]
    assert roughness == sorted(roughness)


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_weight_zero_means_ignored(case, noise):
    data, A, truth, _ = case
    data = np.abs(data)
    ignored = np.random.default_rng(2).random(data.shape) < 0.1
    ignored[7], ignored[:, 40] = True, True
    expected = fastel.reconstruct(data, A, weights=~ignored, noise=noise)
    assert rmse(expected.image, truth) < 0.2
    for junk in (np.nan, np.inf, -1e30):
        spoilt = np.where(ignored, junk, data)
        for result in (
            fastel.reconstruct(spoilt, A, weights=~ignored, noise=noise),
            fastel.reconstruct(np.ma.masked_array(spoilt, ignored), A, noise=noise),
        ):
            assert result.alpha == expected.alpha
            np.testing.assert_array_equal(result.image, expected.image)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_unit_of_the_weights_does_not_matter(case, scale):
    data, A, *_ = case
    weights = np.random.default_rng(3).uniform(0.5, 2, data.shape)
    plain, scaled = (fastel.reconstruct(data, A, weights=weights * s).image for s in (1, scale))
    assert rmse(scaled, plain) < 1e-4


def test_transmission_weights_help_behind_dense_objects():
    truth = 0.25 * simulate.ct_phantom(64)
    A = fastel.Projector(fastel.ParallelBeam(half_turn(90), 64))
    data = simulate.transmission_noise(A.forward(truth), 2e4)
    plain, weighted = (fastel.reconstruct(data, A, weights=w).image for w in (None, "transmission"))
    assert rmse(weighted, truth) < 0.9 * rmse(plain, truth)


def test_a_hot_pixel_does_not_move_the_edge_scale(case):
    data, A, *_ = case
    spike = np.zeros((64, 64))
    spike[10, 12] = 15
    plain, hot = (fastel.reconstruct(d, A, alpha=9) for d in (data, data + A.forward(spike)))
    assert hot.penalty.scale == pytest.approx(plain.penalty.scale, rel=0.1)


def test_ordered_subsets_and_the_psf_are_reached(case):
    _, A, truth, _ = case
    counts, scale = simulate.emission_noise(A.forward(truth), 3e6, psf=4)

    def error(**options):
        return rmse(fastel.reconstruct(counts, A, noise="poisson", **options).image / scale, truth)

    assert error(psf=4, subsets=7) == pytest.approx(error(psf=4), rel=0.1)
    assert error(psf=4) < 0.7 * error()


def test_an_object_past_the_field_of_view_gets_no_halo():
    t = np.arange(64) - 31.5
    sinogram, inside = np.tile(2 * np.sqrt(42**2 - t**2), (60, 1)), np.hypot(t, t[:, None]) < 31
    image, cramped = (
        fastel.reconstruct(sinogram, half_turn(60), margin=m).image for m in ("auto", 0)
    )
    assert image.shape == (64, 64)
    assert np.abs(image[inside] - 1).max() < 0.15 < np.abs(cramped[inside] - 1).max()


def test_an_object_that_fills_its_grid_gets_no_margin():
    A = fastel.Projector(fastel.ParallelBeam(half_turn(60), 48))
    data = A.forward(1 + simulate.ct_phantom(48))
    assert calibrate(lambda _: (data, None), 1, A, **DEFAULTS)["margin"] == 0


@pytest.fixture(scope="module")
def ball():
    z, y, x = np.meshgrid(np.linspace(-1.3, 1.3, 24), *[np.linspace(-1, 1, 40)] * 2, indexing="ij")
    truth = (x**2 + y**2 + 0.6 * z**2 < 0.7) * (1 + 0.5 * x + (np.hypot(x - 0.2 * z, y) < 0.3))
    A = fastel.Projector(fastel.ParallelBeam(half_turn(30), 40))
    data = A.forward(truth) + np.random.default_rng(4).normal(0, 3, (24, 30, 40))
    data[0] = 0
    return data, A, truth


def test_a_stack_shares_its_settings_whatever_the_chunks(ball):
    data, A, _ = ball
    whole = fastel.reconstruct(data, A)
    options = calibrate(lambda index: (data[index], None), len(data), A, **DEFAULTS)
    assert options["alpha"] == whole.alpha
    chunks = [fastel.reconstruct(part, A, **options).image for part in np.split(data, [1, 8, 19])]
    np.testing.assert_allclose(np.concatenate(chunks), whole.image, atol=1e-5)
    assert not whole.image[0].any()


@pytest.mark.parametrize("penalty", [fastel.EL.adaptive, fastel.EL, fastel.TV])
def test_the_third_direction_lowers_the_error(ball, penalty):
    data, A, truth = ball
    flat, deep = (fastel.reconstruct(data, A, penalty=penalty(axial=a)).image for a in (0, 1))
    assert rmse(deep, truth) < 0.95 * rmse(flat, truth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1}, "alpha must not be negative"),
        ({"alpha": "best"}, "alpha must be a number or 'auto'"),
        ({"alpha": 1, "sharpness": 1}, "alpha or sharpness"),
        ({"penalty": "l1"}, "penalty must be one of"),
        ({"penalty": fastel.EL}, "penalty must be one of"),
        ({"noise": "white"}, "noise must be one of"),
        ({"noise": "poisson"}, "must not be negative"),
        ({"weights": -1}, "weights must not be negative"),
        ({"weights": 0}, "all weights are zero"),
        ({"weights": np.ones((3, 3))}, "weights has shape"),
        ({"weights": "transmission"}, "-log"),
        ({"mask": np.ones((3, 3))}, "mask has shape"),
        ({"initial": np.full((64, 64), np.nan)}, "initial must be finite"),
        ({"subsets": 2}, "noise='poisson'"),
        ({"preconditioner": "ilu"}, "preconditioner must be one of"),
    ],
)
def test_bad_options_are_named(case, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fastel.reconstruct(2 * case.sinogram, case.projector, **options)
