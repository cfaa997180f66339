"""A user's own model gets every solver, and a projector serves as anyone's model."""

import numpy as np
import pytest
from scipy import ndimage, optimize, sparse
from scipy.sparse import linalg

import fastel
from fastel import simulate
from fastel.simulate import rmse

SMALL = fastel.Projector(fastel.ParallelBeam(np.arange(14) * np.pi / 14, 12), dtype="float64")
SHAPES = (SMALL.image_shape, SMALL.sinogram_shape)


class Bare:
    """Only the two methods, which spoil their input and reuse their output."""

    def __init__(self, matrix):
        self.matrix, self.out = matrix, {}

    def _apply(self, matrix, x):
        out = self.out.setdefault(matrix.shape, np.empty(matrix.shape[0]))
        out[:], x[:] = matrix @ x, np.nan
        return out

    def matvec(self, x):
        return self._apply(self.matrix, x)

    def rmatvec(self, x):
        return self._apply(self.matrix.T, x)


def pylops_matrix(matrix):
    return pytest.importorskip("pylops").MatrixMult(matrix)


FORMS = [sparse.coo_matrix, sparse.csr_matrix.toarray, linalg.aslinearoperator, Bare, pylops_matrix]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_projectors_images(form):
    A = fastel.Operator(form(SMALL.matrix()), *SHAPES)
    image = simulate.shepp_logan(12)
    data = SMALL.forward([image, image.T])
    penalty = fastel.EL(scale=1.0)
    for solve in (
        lambda A: fastel.cgls(data, A, iterations=5),
        lambda A: fastel.mlem(data, A, penalty="el", alpha=0.01, subsets=3, iterations=4),
        lambda A: fastel.lagged_diffusivity(data, A, alpha=2, outer=3, preconditioner="superlu"),
        lambda A: fastel.reconstruct(data, A, penalty=penalty, alpha=2, tolerance=1e-6),
    ):
        assert rmse(solve(A).image, solve(SMALL).image) < 1e-4


@pytest.mark.parametrize(("views", "noise"), [(13, 0.02), (28, 0.1), (56, 0.003)])
def test_the_automatic_alpha_needs_no_geometry(views, noise):
    _, P, truth, _ = simulate.ct_case(40, views=views)
    clean = fastel.Projector(P.geometry, 80, P.pixel_size / 2).forward(simulate.ct_phantom(80))
    data = clean + np.random.default_rng(1).normal(0, noise * clean.std(), clean.shape)
    A = fastel.Operator(P.matrix(), P.image_shape, P.sinogram_shape)
    own, generic = (rmse(fastel.reconstruct(data, B).image, truth) for B in (P, A))
    assert generic < 1.1 * own


def _blur(shape):
    def apply(x):
        return ndimage.gaussian_filter(x.reshape(shape), 1.5).ravel()

    return linalg.LinearOperator((np.prod(shape),) * 2, apply, apply, dtype=float), shape


def _missing_pixels(shape):
    return sparse.diags((np.random.default_rng(2).random(np.prod(shape)) < 0.5) * 1e3), shape


def _random_sums(shape):
    matrix = np.random.default_rng(3).normal(size=(25 * 12, np.prod(shape)))
    return 1e-4 * matrix.astype(np.float32), (25, 12)


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (_blur, (28, 28)),
        (_blur, (5, 16, 16)),
        (_missing_pixels, (48, 48)),
        (_random_sums, (28, 28)),
    ],
)
def test_the_automatic_alpha_serves_other_models(model, shape):
    truth = np.broadcast_to(simulate.ct_phantom(4 * shape[-1])[::4, ::4], shape)
    linear, data_shape = model(shape)
    A = fastel.Operator(linear, shape, data_shape)
    clean = A.forward(truth)
    data = clean + np.random.default_rng(4).normal(0, 0.05 * clean.std(), clean.shape)
    chosen = fastel.reconstruct(data, A)
    others = [fastel.reconstruct(data, A, alpha=chosen.alpha * 4.0**k) for k in (-2, -1, 1, 2)]
    assert rmse(chosen.image, truth) < 1.3 * min(rmse(other.image, truth) for other in others)


@pytest.mark.parametrize(
    ("image_shape", "data_shape"), [((3, 4, 5), (9, 10)), ((6, 10), (2, 9, 5))]
)
def test_a_volume_is_one_problem(image_shape, data_shape):
    random = np.random.default_rng(5)
    matrix, truth = random.random((90, 60)) ** 8, 1 + random.random(image_shape)
    A = fastel.Operator(matrix, image_shape, data_shape)
    data = A.forward(truth)
    assert rmse(fastel.cgls(data, A, iterations=200).image, truth) < 1e-6
    dense = np.linalg.solve(matrix.T @ matrix + 3 * np.eye(60), matrix.T @ data.ravel())
    for result in (
        fastel.reconstruct(data, A, penalty="tikhonov", alpha=3, nonnegative=False, tolerance=1e-8),
        fastel.lagged_diffusivity(data, A, penalty="tikhonov", alpha=3, preconditioner="superlu"),
    ):
        assert rmse(result.image, dense.reshape(image_shape)) < 1e-5
    once = fastel.mlem(data, A, iterations=1).image.ravel()
    np.testing.assert_allclose(once, matrix.T @ (data.ravel() / matrix.sum(1)) / matrix.sum(0))


MATRIX = SMALL.matrix()
NUDGED = MATRIX.copy()
NUDGED.data[::50] *= 1.1


def _pair(forward, adjoint):
    return linalg.LinearOperator(MATRIX.shape, forward, adjoint, dtype=float)


@pytest.mark.parametrize(
    ("model", "shapes", "error", "message"),
    [
        (_pair(MATRIX.dot, (1.01 * MATRIX.T).dot), SHAPES, ValueError, "not the adjoint"),
        (_pair(MATRIX.dot, NUDGED.T.dot), SHAPES, ValueError, "not the adjoint"),
        (_pair(lambda x: MATRIX @ x + 1, MATRIX.T.dot), SHAPES, ValueError, "not the adjoint"),
        (_pair(MATRIX.dot, None), SHAPES, TypeError, "no rmatvec"),
        (MATRIX * np.nan, SHAPES, ValueError, "result of matvec must be finite"),
        (MATRIX * 0, SHAPES, ValueError, "zero for every image"),
        (MATRIX * 1j, SHAPES, TypeError, "must be real"),
        (MATRIX.T, SHAPES, ValueError, "looks transposed"),
        (MATRIX, ((12, 11), (14, 12)), ValueError, r"has shape \(168, 144\)"),
        (Bare(MATRIX), ((12, 12), (14, 11)), ValueError, "matvec gave 168 values"),
        (MATRIX, ((144,), (14, 12)), ValueError, r"image_shape must be \(rows, columns\)"),
        (MATRIX.dot, SHAPES, TypeError, "both matvec and rmatvec"),
    ],
)
def test_a_bad_model_is_refused_at_once(model, shapes, error, message):
    with pytest.raises(error, match=message):
        fastel.Operator(model, *shapes)


def test_what_a_model_cannot_do_is_named():
    A, data = fastel.Operator(MATRIX, *SHAPES), np.ones(SMALL.sinogram_shape)
    with pytest.raises(ValueError, match="fbp needs the geometry"):
        fastel.fbp(data, A)
    with pytest.raises(ValueError, match="margin must be 0"):
        fastel.reconstruct(data, A, margin=2)
    with pytest.raises(ValueError, match="negative weights"):
        fastel.mlem(data, fastel.Operator(-MATRIX, *SHAPES))
    with pytest.raises(TypeError, match=r"fastel\.Operator\(A"):
        fastel.cgls(data, MATRIX)


def test_a_projector_takes_part_in_scipys_algebra():
    dense, x = MATRIX.toarray(), np.random.default_rng(6).random(144)
    assert isinstance(SMALL, linalg.LinearOperator)
    np.testing.assert_allclose((SMALL.T @ SMALL) @ x, dense.T @ (dense @ x))
    np.testing.assert_allclose((2 * SMALL - SMALL / 2).matvec(x[:, None]), 1.5 * dense @ x[:, None])
    np.testing.assert_allclose((dense @ x) @ SMALL, SMALL.adjoint() @ (dense @ x))
    np.testing.assert_array_equal(SMALL.matvec(x.reshape(12, 12)), SMALL @ x)
    fit = optimize.lsq_linear(SMALL, dense @ x, (0, 1), max_iter=10)
    assert rmse(dense @ fit.x, dense @ x) < 0.01


def test_a_projector_works_in_pylops():
    pylops = pytest.importorskip("pylops")
    data = SMALL @ simulate.shepp_logan(12).ravel()
    stacked = pylops.VStack([SMALL, pylops.Identity(144)])
    assert pylops.utils.dottest(stacked)
    found = pylops.optimization.basic.cgls(SMALL, data, niter=200, damp=1.0, tol=1e-20)[0]
    np.testing.assert_allclose(found, stacked / np.append(data, np.zeros(144)), atol=1e-4)
