import functools
import os
import sys
import types

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

import fastel
from fastel import simulate
from fastel._penalties.base import freeze
from fastel._solvers.preconditioners import cholesky, tiling
from fastel._solvers.preconditioners.factorised import Factor


@pytest.fixture(params=["cholmod", "superlu"])
def backend(request):
    if request.param == "cholmod" and not cholesky.has_cholmod():
        (pytest.fail if os.environ.get("FASTEL_REQUIRE_CHOLMOD") else pytest.skip)("no CHOLMOD")
    return request.param


@pytest.fixture(scope="module")
def small():
    A = fastel.Projector(fastel.ParallelBeam(np.arange(30) * np.pi / 30, 23), (14, 16), dtype="f8")
    rng = np.random.default_rng(0)
    image = rng.random(A.image_shape)
    return A, A.matrix().toarray(), image, A.forward(image) + rng.normal(0, 0.2, A.sinogram_shape)


def assert_dense_solve(small, penalty, name):
    A, dense, image, data = small
    hessian = dense.T @ dense + 3 * penalty.matrix(image).toarray()
    result = fastel.lagged_diffusivity(
        data, A, penalty=penalty, alpha=3, outer=1, inner=900, preconditioner=name, initial=image
    )
    exact = np.linalg.solve(hessian, dense.T @ data.ravel())
    np.testing.assert_allclose(result.image.ravel(), exact, atol=1e-8)
    assert result.preconditioner == name


PENALTIES = [fastel.EL(), fastel.TV(), fastel.TVL2(), fastel.Huber(), fastel.Tikhonov()]


@pytest.mark.parametrize("penalty", PENALTIES)
def test_frozen_step_is_the_dense_solve_with_a_factorisation(small, penalty, backend):
    assert_dense_solve(small, penalty, backend)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("name", [None, "fourier"])
def test_frozen_step_is_the_dense_solve_without_one(small, penalty, name):
    assert_dense_solve(small, penalty, name)


class FarApart:
    """A user's penalty, which ties each pixel to a random other."""

    def matrix(self, image):
        order = np.random.default_rng(1).permutation(image.size)
        difference = sparse.identity(image.size) - sparse.identity(image.size, format="csr")[order]
        return difference.T @ difference


@pytest.mark.parametrize("name", [None, "fourier", "superlu"])
def test_users_can_write_a_penalty(small, name):
    assert_dense_solve(small, FarApart(), name)


def test_the_papers_bound_on_the_regularisation_error(small):
    A, dense, _, data = small
    root = np.eye(A.shape[1]) - 0.6 * np.eye(A.shape[1], k=1)  # square and not degenerate
    penalty = types.SimpleNamespace(matrix=lambda image: sparse.csr_matrix(root.T @ root))
    plain = np.linalg.lstsq(dense, data.ravel(), rcond=None)[0]
    slope = np.linalg.norm(root @ np.linalg.solve(dense.T @ dense, root.T @ root @ plain))
    for alpha in (1e-4, 1e-2, 1.0):
        image = fastel.lagged_diffusivity(
            data, A, penalty=penalty, alpha=alpha, outer=2, inner=900, preconditioner=None
        ).image
        error = np.linalg.norm(root @ (image.ravel() - plain))
        assert error <= alpha * slope
        assert alpha > 1e-4 or error > 0.9 * alpha * slope  # it is sharp as alpha vanishes


def inverse(backend, penalty, image, gain):
    """What stands for the inverse of ``I + gain R`` on a stack of one slice."""
    frozen, factor = freeze(penalty, image), Factor(backend, gain, 100, {})
    factor.renew(frozen, 0, frozen.diagonal()[0], frozen.typical()[:, 0])

    def solve(x):
        factor.solve(x[0], out := np.empty_like(x[0]))
        return out

    return solve


@pytest.mark.parametrize(("penalty", "alpha"), [(fastel.EL(), 1e4), (fastel.TV(eps=1e-2), 10)])
def test_tiles_come_close_to_the_whole_inverse(backend, penalty, alpha):
    image = simulate.shepp_logan(90)[None, :71].astype(np.float32)
    precondition = inverse(backend, penalty, image, alpha / 1e3)
    x, y = np.random.default_rng(2).normal(size=(2, *image.shape)).astype(np.float32)
    matrix = sparse.identity(image.size) + alpha / 1e3 * penalty.matrix(image)
    exact = linalg.spsolve(matrix.tocsc(), x.ravel())
    assert np.linalg.norm(precondition(x).ravel() - exact) < 0.25 * np.linalg.norm(exact)
    assert np.vdot(precondition(x), y) == pytest.approx(np.vdot(x, precondition(y)), abs=1e-3)


@pytest.mark.parametrize("own", [False, True], ids=["built in", "a user's"])
@pytest.mark.parametrize("penalty", [*PENALTIES, fastel.EL.adaptive(), fastel.Patch()])
def test_one_tile_is_the_librarys_factorisation(backend, penalty, own):
    image, x, out = np.random.default_rng(3).random((3, 11, 13))
    given = types.SimpleNamespace(matrix=penalty.matrix) if own else penalty
    steps, bands = zip(*sorted(freeze(given, image[None]).ahead(0).items()), strict=True)
    bands = np.array(bands)
    bands[0] += 1
    tile = tiling.Tiling(image.shape, steps, 20, 2, backend, float)
    factors = tile.empty()
    assert tile.factorise(bands, factors)
    tile.solve(factors, x, out)
    whole = cholesky.Cholesky(backend, reorder=True)
    whole.factorise(sparse.csc_array(sparse.identity(image.size) + penalty.matrix(image)))
    np.testing.assert_allclose(out.ravel(), whole.solve(x.ravel()), atol=1e-9)


def test_an_indefinite_penalty_is_refused_on_tiles_too():
    if not cholesky.has_cholmod():
        pytest.skip("no CHOLMOD")
    data, A, *_ = simulate.ct_case(52, views=26)
    penalty = types.SimpleNamespace(matrix=lambda image: -sparse.identity(image.size))
    with pytest.raises(ValueError, match="not positive semi-definite"):
        fastel.lagged_diffusivity(data, A, penalty=penalty, alpha=1e4)


def test_the_factor_halves_the_outer_steps_of_the_papers_case(backend):
    data, A, *_ = simulate.ct_case()
    solve = functools.partial(fastel.lagged_diffusivity, data, A, alpha=400)
    solution = solve(preconditioner="fourier", outer=15).image
    assert simulate.rmse(solve(preconditioner=backend, outer=4).image, solution) < 0.005
    assert simulate.rmse(solve(preconditioner=None, outer=8).image, solution) > 0.005


def test_auto_factorises_for_tv_on_the_papers_case_and_needs_fewer_iterations():
    data, A, *_ = simulate.ct_case()
    auto = fastel.reconstruct(data, A, penalty="tv")
    same = {"penalty": auto.penalty, "alpha": auto.alpha}
    plain = fastel.reconstruct(data, A, preconditioner="fourier", **same)
    assert auto.preconditioner in ("cholmod", "superlu")
    assert len(auto.history["change"]) < 0.75 * len(plain.history["change"])
    assert simulate.rmse(auto.image, plain.image) < 0.01


@pytest.fixture(scope="module")
def stiff():
    """A preconditioner's error on a stiff problem, which is large enough to be tiled."""
    data, A, *_ = simulate.ct_case(52, views=26)
    options = {"alpha": 3e4, "outer": 12, "initial": fastel.fbp(data, A, filter="hann")}
    options["penalty"] = fastel.EL(beta=1e-4)
    exact = fastel.lagged_diffusivity(data, A, preconditioner=None, inner=400, **options).image
    return lambda name: simulate.rmse(
        fastel.lagged_diffusivity(data, A, preconditioner=name, **options).image, exact
    )


def test_factorisation_wins_when_stiff_and_is_reused(stiff, backend, monkeypatch):
    calls, factorise = [], Factor.renew
    monkeypatch.setattr(Factor, "renew", lambda *a: calls.append(1) or factorise(*a))
    assert stiff(backend) < stiff(None) / 10
    assert len(calls) == 1


def test_superlu_stands_in_with_one_warning(small, monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    cholesky.warn_of_superlu.cache_clear()
    with pytest.warns(UserWarning, match="scikit-sparse") as caught:
        results = [fastel.lagged_diffusivity(small[3], small[0], outer=2) for _ in range(2)]
    assert len(caught) == 1
    assert [result.preconditioner for result in results] == ["superlu"] * 2


class NewFactor:
    """The part of scikit-sparse 0.5's ``CholeskyFactor`` that is used, on dense algebra."""

    def __init__(self, A, beta=0.0, *, lower=False, order="default", supernodal_mode=None):
        self.factorize(A)

    def factorize(self, A, ldl=None, beta=0.0):
        self.dense = A.toarray()
        return self

    def solve(self, b, system="A"):
        return np.linalg.solve(self.dense, b)

    def get_factor(self, kind=None, lower=None):
        return sparse.csc_array(np.linalg.cholesky(self.dense))


def test_the_api_of_scikit_sparse_0_5(small, monkeypatch):
    module = types.SimpleNamespace(cho_factor=NewFactor)
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", module)
    assert_dense_solve(small, fastel.EL(), "cholmod")
    image = simulate.shepp_logan(50)[None].astype(np.float32)
    tiling._analyse.cache_clear()
    new, lu = (inverse(backend, fastel.EL(), image, 0.5) for backend in ("cholmod", "superlu"))
    np.testing.assert_allclose(new(image), lu(image), atol=1e-5)


def test_the_papers_ct_case():
    case = simulate.ct_case()
    result = fastel.lagged_diffusivity(
        case.sinogram, case.projector, alpha=300, preconditioner=None
    )
    assert simulate.rmse(result.image, case.area_truth) <= 0.024


@pytest.mark.parametrize("penalty", ["tv", "tv-l2", "huber"])
def test_a_zero_start_does_not_depend_on_the_unit(small, penalty):
    A, _, _, data = small
    plain, scaled = (
        fastel.lagged_diffusivity(
            s * data, A, penalty=penalty, alpha=s, outer=3, preconditioner=None
        )
        for s in (1, 1e-9)
    )
    np.testing.assert_allclose(scaled.image * 1e9, plain.image, atol=1e-6)


def test_both_stopping_rules(small):
    A, _, _, data = small

    def steps(scale, **rule):
        result = fastel.lagged_diffusivity(scale * data, A, alpha=3, preconditioner=None, **rule)
        assert result.stop_reason == "converged"
        return len(result.history["change"])

    assert steps(1, tolerance=1e-3) == steps(1000, tolerance=1e-3) < steps(1, tolerance=1e-5)
    assert steps(1, rho=1e-4) < steps(100, rho=1e-4)
    assert (
        fastel.lagged_diffusivity(data, A, outer=2, preconditioner=None).stop_reason == "iterations"
    )


def test_cgls_reaches_least_squares_and_stays(small):
    A, dense, _, data = small
    result = fastel.cgls(data, A, iterations=2000)
    exact = np.linalg.lstsq(dense, data.ravel(), rcond=None)[0]
    np.testing.assert_allclose(result.image.ravel(), exact, atol=1e-8)
    assert np.diff(result.history["misfit"]).max() <= 1e-12
    early = linalg.lsqr(dense, data.ravel(), iter_lim=5, atol=0, btol=0)[0]
    np.testing.assert_allclose(fastel.cgls(data, A, iterations=5).image.ravel(), early, atol=1e-9)
