"""The solver for large volumes, made to take small ones, against SciPy on explicit matrices."""

import os

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.spatial.transform import Rotation

import fastel
from fastel._penalties.base import freeze
from fastel._penalties.fused import Relaxation, relax
from fastel._solvers import primal_dual, slabs
from fastel._tuning import api
from fastel.simulate import rmse

DRAWS = int(os.environ.get("FASTEL_SOLVER_DRAWS", 10))
ORBITS = ("circle", "helix", "laminography", "short", "sideways", "parallel", "rolled")
PENALTIES = (
    fastel.EL(edge=0.06, power=1, flatten=5, scale=1, axial=1),
    fastel.TV(eps=0.03, scale=1, axial=0.5, slice_spacing=1.5),
    fastel.EL(edge=0.3, scale=1, axial=1),
    fastel.Huber(delta=0.05, scale=1),
    fastel.Tikhonov(),
    fastel.TVL2(eps=0.03, scale=1),
)


@pytest.fixture
def in_slabs(monkeypatch):
    """Any volume goes to this solver, in a few slabs and from a coarser grid."""
    monkeypatch.setattr(primal_dual, "_SMALLEST", 1)
    monkeypatch.setattr(primal_dual, "_COARSEST", 1000)
    monkeypatch.setattr(api, "has_room", lambda problem: False)
    monkeypatch.setattr(slabs.Place, "thickest", lambda self, shape: shape[0] // 3)


def scan(orbit, views, distance, side=14):
    """A projector whose detector sees no more than its grid, so that no slices are added."""
    turn = np.arange(views) * (3.9 if orbit == "short" else 2 * np.pi) / views
    cone = fastel.ConeBeam(turn, (side, side + 4), distance * side, distance * side, 2.0)
    vectors = cone.vectors.reshape(-1, 4, 3).copy()
    if orbit == "helix":
        vectors[:, :2, 2] += np.linspace(-3, 3, views)[:, None]
    elif orbit in ("laminography", "rolled"):
        about = vectors[:, 2] if orbit == "laminography" else vectors[:, 0]
        about = 0.6 * about / np.linalg.norm(about, axis=1, keepdims=True)
        vectors = np.stack(
            [Rotation.from_rotvec(about).apply(v) for v in vectors.swapaxes(0, 1)], 1
        )
    elif orbit == "sideways":
        vectors = vectors[:, [0, 1, 3, 2]]
    kind = fastel.ConeVectors
    if orbit == "parallel":
        kind, vectors = fastel.ParallelVectors3D, vectors * [[-1], [0], [0.5], [0.5]]
    return fastel.Projector(kind(vectors.reshape(-1, 12), (side, side + 4)), (side,) * 3, 1.0)


def blobs(shape, rng):
    z, y, x = np.ix_(*(np.linspace(-1, 1, n) for n in shape))
    image = 0.6 * (x**2 + y**2 + z**2 < 0.7)
    for a, b, c in rng.uniform(-0.45, 0.45, (4, 3)):
        image = image + 0.3 * ((z - a) ** 2 + (y - b) ** 2 + (x - c) ** 2 < 0.1)
    return image


def on_solvers_grid(A):
    """The same scan on the grid that `reconstruct` pads to, where it pads no further."""
    shape = fastel._projectors.system_of(A).enlarged(0).image_shape
    return fastel.Projector(A.geometry, shape, 1.0)


def frozen_solution(M, data, weights, R, upper):
    """Of least squares with a fixed matrix for its penalty, from zero, with bounds."""

    def cost(u):
        residual, pull = M @ u - data, R @ u
        return (residual @ (weights * residual) + u @ pull) / 2, M.T @ (weights * residual) + pull

    options = {"maxiter": 3000, "ftol": 1e-14, "gtol": 1e-7}
    bounds = optimize.Bounds(0, upper)
    start = np.zeros(M.shape[1])
    return optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x


@pytest.mark.parametrize("seed", range(DRAWS))
def test_it_ends_at_the_fixed_point_of_lagged_diffusivity(in_slabs, seed):
    rng = np.random.default_rng(seed)
    views = int(rng.choice([8, 9, 13, 24, 45, 70, 300 if DRAWS > 10 else 16]))
    A = on_solvers_grid(scan(ORBITS[seed % len(ORBITS)], views, rng.uniform(1.3, 6)))
    data = A.forward(blobs(A.image_shape, rng)) + rng.normal(0, 0.2, A.sinogram_shape)
    weights = [
        np.ones(data.shape),
        np.exp(-0.4 * data),
        rng.uniform(0.2, 2, data.shape) * (rng.random(data.shape) > 0.2),
    ][rng.integers(3)]
    mask = np.broadcast_to(rng.random(A.image_shape[1:]) > rng.choice([0, 0.1]), A.image_shape)
    penalty, alpha = PENALTIES[seed % len(PENALTIES)], views * 10 ** rng.uniform(-2, -0.7)
    found = fastel.reconstruct(
        data,
        A,
        penalty=penalty,
        alpha=alpha,
        weights=weights,
        mask=mask,
        tolerance=2e-5,
        iterations=1000,
    )
    assert found.preconditioner is None
    R = alpha * penalty.matrix(found.image.astype(float))
    upper = np.where(mask, np.inf, 0).ravel()
    exact = frozen_solution(A.matrix().astype(float), data.ravel(), weights.ravel(), R, upper)
    assert rmse(found.image.ravel(), exact) < 3e-3


@pytest.mark.parametrize("shape", [(7, 19, 37), (3, 5, 300), (2, 1, 1)])
@pytest.mark.parametrize("penalty", PENALTIES[:4])
def test_the_fused_step_is_that_of_the_stencil(shape, penalty):
    u = np.random.default_rng(0).random(shape, np.float32) / 5

    def stepped(z):
        dz = np.zeros_like(u)
        relax(penalty, Relaxation(0.01, 1.0, 1.0, -np.inf), u, (u[:0], u[:0]), z + dz, dz)
        return dz

    pull = (u - stepped(0)) / (stepped(0) - stepped(1))
    np.testing.assert_allclose(pull, freeze(penalty, u).apply(u, 0.01), atol=1e-6)


def noisy_case(orbit="circle", views=24, side=20, noise=0.2):
    rng, A = np.random.default_rng(0), scan(orbit, views, 3, side)
    truth = blobs(A.image_shape, rng)
    return A.forward(truth) + rng.normal(0, noise, A.sinogram_shape), A, truth


@pytest.mark.parametrize("penalty", ["el", "tv", "rdp", "patch"])
def test_the_result_does_not_depend_on_the_slabs(in_slabs, monkeypatch, penalty):
    data, A, _ = noisy_case()
    thin = fastel.reconstruct(data, A, penalty=penalty, alpha=3, iterations=4).image
    monkeypatch.setattr(slabs.Place, "thickest", lambda self, shape: 1000)
    whole = fastel.reconstruct(data, A, penalty=penalty, alpha=3, iterations=4).image
    assert rmse(thin, whole) < (1e-4 if penalty in ("el", "tv") else 5e-3)


@pytest.mark.parametrize("orbit", ["circle", "helix", "laminography", "sideways", "parallel"])
def test_defaults_are_as_good_as_those_of_conjugate_gradients(request, orbit):
    data, A, truth = noisy_case(orbit, side=28, noise=0.5)
    slow = fastel.reconstruct(data, A)
    request.getfixturevalue("in_slabs")
    quick = fastel.reconstruct(data, A)
    assert quick.stop_reason == "converged"
    assert rmse(quick.image, truth) < 1.15 * rmse(slow.image, truth)


@pytest.mark.parametrize("tall", [False, True])
def test_a_tilted_stage_gains_slices_only_for_an_object_that_needs_them(in_slabs, tall):
    scanned = scan("laminography", 24, 3, 24).geometry
    z, y, x = np.ogrid[-30:30:60j, -1:1:24j, -1:1:24j]
    truth = 1.0 * (x**2 + y**2 < 0.3) * (np.abs(z) < (30 if tall else 3))
    data = fastel.Projector(scanned, truth.shape, 1.0).forward(truth)
    data += np.random.default_rng(0).normal(0, 0.2, data.shape)
    A = fastel.Projector(scanned, (12, 24, 24), 1.0)
    found, bare = (fastel.reconstruct(data, A, margin=m).image for m in ("auto", 0))
    errors = [rmse(image, truth[24:36]) for image in (found, bare)]
    assert errors[0] < (0.5 if tall else 1.001) * errors[1]


def test_counts_end_where_conjugate_gradients_do(request):
    clean, A, _ = noisy_case(noise=0)
    factors = np.random.default_rng(1).uniform(5, 15, clean.shape)
    counts = np.random.default_rng(2).poisson(factors * clean + 4)
    options = {"noise": "poisson", "factors": factors, "background": 4, "psf": 1.5}
    options |= {"penalty": PENALTIES[1], "alpha": 2, "tolerance": 1e-4}
    slow = fastel.reconstruct(counts, A, **options)
    request.getfixturevalue("in_slabs")
    assert rmse(fastel.reconstruct(counts, A, **options).image, slow.image) < 0.01


def test_ruined_rays_lose_their_weight_and_a_wire_stays(in_slabs):
    _, A, truth = noisy_case(views=40, side=28)
    truth[:, 9, 15] += 8
    rng = np.random.default_rng(3)
    data = A.forward(truth) + rng.normal(0, 0.2, A.sinogram_shape)
    ruined = data + 20 * (rng.random(data.shape) < 0.01)
    clean = fastel.reconstruct(data, A)
    options = {"penalty": clean.penalty, "alpha": clean.alpha}
    plain, robust = (
        fastel.reconstruct(ruined, A, robust=r, **options).image for r in (False, True)
    )
    assert rmse(robust, truth) < 1.15 * rmse(clean.image, truth) < rmse(plain, truth)
    assert len(clean.history["change"]) < 30  # though EL's weights cycle on the wire
    assert robust[4:-4, 9, 15].mean() > 0.95 * clean.image[4:-4, 9, 15].mean()


def test_steps_that_are_too_long_are_shortened_and_never_shown(in_slabs, monkeypatch):
    data, A, _ = noisy_case()
    sound, shown = fastel.reconstruct(data, A, alpha=3), []
    monkeypatch.setattr(primal_dual, "_SAFETY", 3.0)
    found = fastel.reconstruct(data, A, alpha=3, callback=shown.append)
    assert rmse(found.image, sound.image) < 0.02
    assert max(rmse(image, sound.image) for image in shown) < 1
    monkeypatch.setattr(primal_dual, "_SAFETY", 1e4)
    monkeypatch.setattr(primal_dual, "_RHO", 1e-3)
    monkeypatch.setattr(primal_dual, "_MOST_CAUTION", 2)
    with pytest.raises(FloatingPointError, match="diverged"):
        fastel.reconstruct(data, A, alpha=0.1, iterations=1)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_datas_unit_changes_nothing(in_slabs, unit):
    data, A, _ = noisy_case()
    plain, scaled = (fastel.reconstruct(data * k, A).image / k for k in (1, unit))
    assert rmse(scaled, plain) < 1e-3


def test_zeros_give_zeros_and_progress_counts_passes(in_slabs, capsys):
    data, A, _ = noisy_case()
    assert not fastel.reconstruct(0 * data, A).image.any()
    fastel.reconstruct(data, A, progress=True)
    assert "solving: pass 2 of about" in (told := capsys.readouterr().err)
    assert " s left" in told


def test_tuning_finds_the_object_in_a_tall_volume_of_air(in_slabs):
    A = scan("parallel", 24, 3, 32)
    z, y, x = np.ogrid[:32, -1:1:32j, -1:1:32j]
    data = A.forward(1.0 * (x**2 + y**2 < 0.5) * (z >= 19) * (z < 29))
    data += np.random.default_rng(0).normal(0, 0.3, data.shape)
    assert fastel.reconstruct(data, A, iterations=1).penalty.scale == pytest.approx(1, rel=0.15)


def test_alpha_follows_the_weights_whichever_rays_lack_them(in_slabs):
    data, A, truth = noisy_case(views=32)
    weights = np.full(data.shape, 1e4)
    weights[:, ::2] = 0
    halved = fastel.reconstruct(data, A, weights=weights)
    alone = fastel.reconstruct(data[:, 1::2], A.subset(slice(1, None, 2)))
    assert 0.5 < halved.alpha / alone.alpha / 1e4 < 2
    weights = np.ones(data.shape)
    weights[9:11] = 0  # a gap at the mid-plane
    gapped, whole = fastel.reconstruct(data, A, weights=weights), fastel.reconstruct(data, A)
    assert gapped.penalty.scale == pytest.approx(whole.penalty.scale, rel=0.3)
    assert rmse(gapped.image[:8], truth[:8]) < 1.3 * rmse(whole.image[:8], truth[:8])


def test_a_users_penalty_sees_only_slices_of_the_grid(in_slabs):
    class Ridge:
        def matrix(self, image):
            return sparse.identity(20 * 20)

    data, A, truth = noisy_case("laminography")
    found = fastel.reconstruct(data, A, penalty=Ridge(), margin=0, iterations=5)
    assert rmse(found.image, truth) < 0.5


@pytest.mark.parametrize("noise", [1.5, 8])
def test_a_stiff_penalty_leaves_edges_as_sharp_as_conjugate_gradients_do(monkeypatch, noise):
    monkeypatch.setattr(primal_dual, "_SMALLEST", 1)
    angles = np.arange(40) * np.pi / 20
    A = fastel.Projector(fastel.ConeBeam(angles, (8, 160), 640, 640, 2.0))
    y, x = np.ogrid[-1:1:160j, -1:1:160j]
    truth = 1.0 * (np.hypot(x, y) < 0.86) - (np.hypot(x - 0.2, y) < 0.1)
    sinogram = fastel.Projector(fastel.FanBeam(angles, 160, 640, 640, 2.0)).forward(truth)
    data = np.random.default_rng(0).normal(sinogram, noise, A.sinogram_shape)
    quick = fastel.reconstruct(data, A)
    slow = fastel.reconstruct(
        data, A, alpha=quick.alpha, penalty=quick.penalty, preconditioner="fourier", tolerance=1e-4
    )
    assert rmse(quick.image[4], truth) < 1.1 * rmse(slow.image[4], truth)
