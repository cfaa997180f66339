"""The patch penalty against its definition, written out patch by patch."""

import itertools

import numpy as np
import pytest

import fastel
from fastel import Patch, simulate
from fastel._penalties.base import freeze
from fastel._runtime.threads import thread_limit
from fastel.simulate import rmse

CENTRING = np.eye(9) - 1 / 9


def groups(pixels):
    """For each group, its patches' pixels and their shares."""
    rows, columns = pixels.shape
    for row, column in itertools.product(range(0, rows + 1, 2), range(0, columns + 1, 2)):
        yield [
            (pixels[y : y + 3, x : x + 3].ravel(), 0.5 ** (abs(y - row) + abs(x - column)))
            for y in range(max(row - 1, 0), min(row + 2, rows - 2))
            for x in range(max(column - 1, 0), min(column + 2, columns - 2))
        ]


def neighbours(pixels):
    """The two ends of every pair of neighbours, and their distance."""
    yield pixels[:, :-1].ravel(), pixels[:, 1:].ravel(), 1
    yield pixels[:-1].ravel(), pixels[1:].ravel(), 1
    yield pixels[:-1, :-1].ravel(), pixels[1:, 1:].ravel(), np.sqrt(2)
    yield pixels[:-1, 1:].ravel(), pixels[1:, :-1].ravel(), np.sqrt(2)


def definition(u, pixels, penalty):
    """The matrix of docs/method.md, for one plane of the flattened image."""
    u, matrix = u / (penalty.edge * penalty.scale), np.zeros((u.size, u.size))
    for group in groups(pixels):
        scatter = sum((share / 4 * np.outer(u[p], u[p]) for p, share in group), np.zeros((9, 9)))
        inverse = CENTRING @ np.linalg.inv(np.eye(9) / 2 + CENTRING @ scatter @ CENTRING)
        for p, share in group:
            matrix[np.ix_(p, p)] += share * 16 / 9 * inverse / np.trace(inverse)
    for a, b, distance in neighbours(pixels):
        steps = np.eye(u.size)[a] - np.eye(u.size)[b]
        matrix += steps.T * (penalty.flatten / distance / np.hypot(steps @ u, 0.5)) @ steps
    return matrix


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (6, 1), (2, 2), (3, 3), (4, 5), (8, 37)])
def test_its_matrix_follows_the_definition(shape):
    u, penalty = np.random.default_rng(0).random(shape), Patch(scale=2, edge=0.1)
    exact = definition(u.ravel(), np.arange(u.size).reshape(shape), penalty)
    np.testing.assert_allclose(penalty.matrix(u).toarray(), exact, atol=2e-4)


def test_planes_across_the_slices_have_their_own_weight():
    u, pixels = np.random.default_rng(1).random((4, 5, 6)), np.arange(120).reshape(4, 5, 6)
    penalty = Patch(scale=2, edge=0.1, axial=2, slice_spacing=3)
    exact = sum(
        weight * definition(u.ravel(), plane, penalty)
        for axis, weight in enumerate((1, 2 / 9, 2 / 9))
        for plane in np.moveaxis(pixels, axis, 0)
    )
    np.testing.assert_allclose(penalty.matrix(u).toarray(), exact, atol=2e-4)


@pytest.mark.parametrize("axial", [0, 0.5])
@pytest.mark.parametrize("shape", [(1, 1, 5), (2, 5, 2), (3, 7, 10), (2, 9, 35)])
def test_product_diagonal_and_blocks_are_the_matrixs(shape, axial):
    u, x = np.random.default_rng(2).random((2, *shape))
    penalty = Patch(axial=axial)
    matrix, frozen, block = penalty.matrix(u).toarray(), freeze(penalty, u), u[0].size
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-14)
    assert np.linalg.eigvalsh(matrix).min() > -1e-12
    np.testing.assert_allclose(frozen.diagonal().ravel(), matrix.diagonal())
    np.testing.assert_allclose(frozen.plane(len(u) - 1).toarray(), matrix[-block:, -block:])
    exact = 0.5 * x.ravel() + 2 * matrix @ x.ravel()
    for dtype, tolerance in (("f8", 1e-12), ("f4", 1e-3)):
        found = freeze(penalty, u.astype(dtype)).apply(x.astype(dtype), 2.0, 0.5)
        np.testing.assert_allclose(found.ravel(), exact, atol=tolerance)


def test_slices_and_threads_do_not_change_a_result():
    u = np.random.default_rng(3).random((3, 61, 120), "f4")
    whole = freeze(Patch(), u).apply(u)
    with thread_limit(1):
        alone = [freeze(Patch(), one[None]).apply(one[None])[0] for one in u]
    np.testing.assert_allclose(whole, alone, atol=1e-7)


@pytest.mark.parametrize("height", [0, 1, 1e3, 1e7])
def test_single_precision_survives_a_blank_image_and_any_step(height):
    y, x = np.indices((12, 12))
    matrix = Patch(scale=1).matrix((height * (2 * y > x + 5)).astype("f4")).toarray()
    assert np.linalg.eigvalsh(matrix.astype(float)).min() > -1e-6


def test_a_slanted_line_is_cheap_and_a_break_in_it_is_not():
    y, x = np.indices((24, 24))
    line = np.exp(-((y - 0.4 * x - 6) ** 2))
    matrix, broken = Patch(flatten=0).matrix(line), (line * (x % 4 > 0)).ravel()
    assert line.ravel() @ matrix @ line.ravel() < 0.05 * broken @ matrix @ broken


@pytest.fixture(scope="module")
def case():
    return simulate.ct_case(64, views=24, photons=1e4)


def test_every_preconditioner_reaches_one_image_that_beats_el(case):
    data, A, truth, _ = case
    first = fastel.reconstruct(data, A, penalty="patch")
    assert rmse(first.image, truth) < 0.95 * rmse(fastel.reconstruct(data, A).image, truth)
    for name in (None, "fourier", "superlu", "cholmod"):
        options = {"penalty": first.penalty, "alpha": first.alpha, "preconditioner": name}
        assert rmse(fastel.reconstruct(data, A, **options).image, first.image) < 0.02


def test_it_serves_the_papers_two_algorithms(case):
    data, A, truth, _ = case
    lagged = fastel.lagged_diffusivity(data, A, penalty="patch", alpha=100, outer=15)
    assert rmse(lagged.image, truth) < 0.5 * rmse(fastel.cgls(data, A).image, truth)
    counts, scale = simulate.emission_noise(A.forward(truth), 1e5)
    plain, smooth = (
        fastel.mlem(counts, A, iterations=60, **options).image / scale
        for options in ({}, {"penalty": "patch", "alpha": 1})
    )
    assert rmse(smooth, truth) < 0.7 * rmse(plain, truth)
