"""Steps on a stand-in end where the exact solver does."""

import numpy as np
import pytest

import fastel
from fastel import simulate
from fastel._projectors import gridding, planar, system_of
from fastel.simulate import rmse


def _draw(seed):
    """A small scan of any kind, and the options to solve it with."""
    random = np.random.default_rng(seed)
    views, bins = random.integers(25, 110), random.integers(50, 80)
    angles = random.choice([0.7, 1, 2]) * np.pi * np.arange(views) / views
    if seed % 2:
        angles = random.permutation(angles + random.normal(0, 0.03, views))
    spacing = random.uniform(0.5, 2)
    geometry = fastel.ParallelBeam(angles, bins, spacing, bins / 2 + random.uniform(-4, 4))
    shape, size = tuple(random.integers(40, 64, 2)), spacing * random.uniform(0.8, 1.2)
    arguments = (geometry, shape, size, ("linear", "siddon", "strip")[seed % 3])
    image = simulate.shepp_logan(64)[: shape[0], : shape[1]] + 0.1 * (seed % 5 == 0)
    data = fastel.Projector(*arguments).forward([image, image[::-1]] if seed % 4 == 3 else image)
    options = {"margin": 0, "nonnegative": seed % 5 != 0}
    if seed % 6 == 4:
        return arguments, random.poisson(3 * np.abs(data)), options | {"noise": "poisson"}
    if random.random() < 0.5:
        options["weights"] = np.exp(-2 * data / data.max()) * (random.random(data.shape) > 0.05)
    if random.random() < 0.4:
        options["mask"] = np.hypot(*np.indices(shape) - 24.0) < 40
    return (
        arguments,
        data + random.normal(0, random.uniform(0.05, 0.3) * data.mean(), data.shape),
        options,
    )


@pytest.fixture
def with_stand_in(monkeypatch):
    """Makes projectors whose stand-in is used, however small they are, and counts exact calls."""

    def make(*arguments):
        A, calls = fastel.Projector(*arguments), []
        system = system_of(A)
        system.stand_in = gridding.Gridded(system.geometry, system.grid, A.kernel, A.dtype)
        system.adjoint = lambda data: calls.append(1) or planar.Planar.adjoint(system, data)
        return A, calls

    return make


@pytest.mark.parametrize("seed", range(12))
def test_the_fast_path_is_within_the_tolerance_of_the_exact_one(seed, with_stand_in):
    arguments, data, options = _draw(seed)
    options["penalty"] = "el" if seed % 2 else "huber"
    chosen = fastel.reconstruct(data, fastel.Projector(*arguments), iterations=1, **options)
    options |= {"alpha": chosen.alpha, "penalty": chosen.penalty, "iterations": 2000}
    A, calls = with_stand_in(*arguments)
    fast = fastel.reconstruct(data, A, tolerance=3e-5, **options)
    assert fast.stop_reason == "converged"
    # Huber has one solution. EL is not convex, so its image must be one of the exact solver's.
    options["initial"] = fast.image if seed % 2 else None
    limit = fastel.reconstruct(data, fastel.Projector(*arguments), tolerance=1e-6, **options)
    assert rmse(fast.image, limit.image) < 1e-3
    assert calls


def test_corrections_go_on_to_the_exact_solution(with_stand_in):
    arguments, data, options = _draw(1)
    options |= {"penalty": "tikhonov", "alpha": 20 * arguments[2] ** 2, "tolerance": 1e-6}
    exact = fastel.reconstruct(data, fastel.Projector(*arguments), **options).image
    assert (
        rmse(fastel.reconstruct(data, with_stand_in(*arguments)[0], **options).image, exact) < 2e-5
    )


def test_a_penalty_too_weak_to_damp_its_errors_gets_no_stand_in(with_stand_in):
    arguments, data, options = _draw(2)
    options |= {"alpha": 0.0, "iterations": 5, "initial": np.zeros(arguments[1])}
    exact = fastel.reconstruct(data, fastel.Projector(*arguments), **options).image
    fast = fastel.reconstruct(data, with_stand_in(*arguments)[0], **options).image
    np.testing.assert_array_equal(fast, exact)
