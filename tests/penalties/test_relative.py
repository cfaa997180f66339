"""The relative difference prior, against its definition."""

import itertools

import numpy as np
import pytest

from fastel._penalties.base import freeze
from fastel._penalties.relative import RDP


def definition(u, rule):
    total = 0.0
    for p, q in itertools.combinations(np.ndindex(u.shape), 2):
        z, y, x = np.subtract(p, q)
        if max(abs(z), abs(y), abs(x)) == 1:
            weight = (rule.axial if z else 1) / np.linalg.norm([z * rule.slice_spacing, y, x])
            step = abs(u[p] - u[q])
            bottom = abs(u[p]) + abs(u[q]) + rule.gamma * step + rule.eps * rule.scale
            total += weight * step**2 / bottom
    return total


@pytest.mark.parametrize("axial", [0.0, 0.7])
def test_the_matrix_is_positive_and_gives_the_gradient_of_the_definition(axial):
    rule = RDP(gamma=1.5, scale=2.0, axial=axial, slice_spacing=1.3)
    u, along = np.random.default_rng(0).normal([[[[1]]], [[[0]]]], 1, (2, 3, 4, 5))
    slope = (definition(u + 1e-6 * along, rule) - definition(u - 1e-6 * along, rule)) / 2e-6
    frozen, matrix = freeze(rule, u), rule.matrix(u).toarray()
    assert np.vdot(frozen.apply(u), along) == pytest.approx(slope, rel=1e-6)
    product = 0.5 * along.ravel() + 2 * matrix @ along.ravel()
    np.testing.assert_allclose(frozen.apply(along, 2.0, 0.5).ravel(), product, atol=1e-12)
    np.testing.assert_allclose(frozen.diagonal().ravel(), matrix.diagonal())
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
    assert np.linalg.eigvalsh(matrix).min() > -1e-12


def test_an_image_of_zeros_has_no_penalty():
    assert not RDP().matrix(np.zeros((3, 4))).toarray().any()
