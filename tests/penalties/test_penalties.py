"""The stencils against matrices built from the definitions with Kronecker products."""

import numpy as np
import pytest
from scipy import sparse

import fastel
from fastel._penalties.base import freeze

SHAPES = [(1, 1), (1, 7), (6, 1), (2, 2), (3, 4), (19, 37)]
diag = sparse.diags


def differences(shape):
    """Forward differences with Neumann ends, for x, y and any z."""
    operators = []
    for axis, n in reversed(list(enumerate(shape))):
        one = np.eye(n, k=1) - np.eye(n)
        one[-1] = 0
        before, after = (
            sparse.identity(int(np.prod(s))) for s in (shape[:axis], shape[axis + 1 :])
        )
        operators.append(sparse.kron(sparse.kron(before, one), after).tocsr())
    return operators


def centred(u, axis):
    index = np.arange(u.shape[axis])
    return (u.take(index + 1, axis, mode="clip") - u.take(index - 1, axis, mode="clip")).ravel() / 2


def first_order(u, weights, factors=(1, 1)):
    pairs = zip(differences(u.shape), factors, strict=True)
    return sum(factor * D.T @ diag(weights) @ D for D, factor in pairs)


def second_order(u, weights):
    pairs = zip(differences(u.shape), weights, strict=True)
    return sum(D.T @ D @ diag(weight) @ D.T @ D for D, weight in pairs)


def steepness(u, factors=(1, 1)):
    return sum(f * (D @ u.ravel()) ** 2 for D, f in zip(differences(u.shape), factors, strict=True))


def el(u):
    slopes = [centred(u, axis) / (2 * u.max() / u.shape[axis]) for axis in (1, 0)]
    return second_order(u, [(1 + 0.03 * slope**2) ** -2 for slope in slopes])


def flattened_el(u):
    weights = [1 / (1 + (centred(u, axis) / (0.1 * 2)) ** 2) for axis in (1, 0)]
    return second_order(u, weights) + first_order(u, 4 / np.sqrt(1 + steepness(u) / 0.02**2))


def tv(u):
    return first_order(u, 1 / np.sqrt(steepness(u) + (1e-5 * u.max()) ** 2))


def tv_l2(u):
    return tv(u) + second_order(u, [2 * 0.7 / (steepness(u) + u.max() ** 2) ** 1.5] * 2)


def huber(u):
    return first_order(u, 1 / np.maximum(np.sqrt(steepness(u)), 0.3 * u.max()))


DEFINITIONS = [
    (fastel.EL(), el),
    (fastel.EL(scale=2, edge=0.1, power=1, flatten=4), flattened_el),
    (fastel.TV(), tv),
    (fastel.TVL2(ratio=0.7), tv_l2),
    (fastel.Huber(delta=0.3), huber),
    (fastel.Tikhonov(), lambda u: sparse.identity(u.size)),
]


def check(penalty, u, expected):
    expected = expected.toarray()
    size = np.abs(expected).max() + 1
    np.testing.assert_allclose(penalty.matrix(u).toarray(), expected, atol=1e-12 * size)
    x = np.random.default_rng(1).normal(size=u.shape)
    for dtype, tolerance in (("f8", 1e-12), ("f4", 1e-5)):
        stack, vector = (a.astype(dtype).reshape(-1, *u.shape[-2:]) for a in (u, x))
        found = freeze(penalty, stack).apply(vector, 2.0, 0.5).ravel()
        exact = 0.5 * x.ravel() + 2 * expected @ x.ravel()
        np.testing.assert_allclose(found, exact, atol=10 * tolerance * size)


@pytest.mark.parametrize(("penalty", "definition"), DEFINITIONS)
@pytest.mark.parametrize("shape", SHAPES)
def test_stencil_and_matrix_follow_the_definition(penalty, definition, shape):
    u = 3 * np.random.default_rng(0).random(shape)
    check(penalty, u, definition(u))


@pytest.mark.parametrize("slices", [2, 5])
def test_third_direction_has_its_own_weight_and_spacing(slices):
    u = np.random.default_rng(2).random((slices, 6, 9))
    factors = (1, 1, 0.5 / 2**2)
    weights = 1 / np.sqrt(steepness(u, factors) + (1e-5 * u.max()) ** 2)
    check(fastel.TV(axial=0.5, slice_spacing=2), u, first_order(u, weights, factors))
    x, y, z = (
        (1 + (centred(u, axis) / step / (0.2 * u.max())) ** 2) ** -2
        for axis, step in ((2, 1), (1, 1), (0, 2))
    )
    check(
        fastel.EL(edge=0.2, axial=0.5, slice_spacing=2), u, second_order(u, [x, y, z * 0.5 / 2**4])
    )


@pytest.mark.parametrize(("penalty", "_"), DEFINITIONS)
def test_pattern_is_fixed_and_a_zero_image_is_harmless(penalty, _):
    flat, rough = (penalty.matrix(u) for u in (np.zeros((7, 8)), np.eye(7, 8)))
    assert np.isfinite(flat.data).all()
    np.testing.assert_array_equal(flat.indices, rough.indices)
    np.testing.assert_array_equal(flat.indptr, rough.indptr)


@pytest.mark.parametrize(("penalty", "_"), DEFINITIONS)
def test_diagonal_is_exact_away_from_the_border(penalty, _):
    u = np.random.default_rng(3).random((1, 9, 11))
    exact = penalty.matrix(u).diagonal().reshape(9, 11)
    np.testing.assert_allclose(freeze(penalty, u).diagonal()[0, 2:-2, 2:-2], exact[2:-2, 2:-2])


@pytest.mark.parametrize(
    "options", [{"beta": -1}, {"scale": 0}, {"power": 3}, {"beta": None}, {"axial": "1"}]
)
def test_bad_parameters_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        fastel.EL(**options)
