"""Steps on the gridding projector end where the exact solver does."""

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
def with_gridding(monkeypatch):
    """Makes projectors that use gridding, however small they are, and counts exact calls."""

    def make(*arguments):
        A, calls = fastel.Projector(*arguments), []
        system = system_of(A)
        system.gridded = gridding.Gridded(system.geometry, system.grid, A.kernel, A.dtype)
        system.adjoint = lambda data: calls.append(1) or planar.Planar.adjoint(system, data)
        return A, calls

    return make


@pytest.mark.parametrize("seed", range(12))
def test_the_fast_path_is_within_the_tolerance_of_the_exact_one(seed, with_gridding):
    arguments, data, options = _draw(seed)
    options["iterations"] = 2000  # so that the reference converges too
    exact = fastel.reconstruct(data, fastel.Projector(*arguments), **options)
    options |= {"alpha": exact.alpha, "penalty": exact.penalty}
    limit = fastel.reconstruct(data, fastel.Projector(*arguments), tolerance=1e-5, **options).image
    A, calls = with_gridding(*arguments)
    fast = fastel.reconstruct(data, A, **options)
    assert fast.stop_reason == "converged"
    # The stopping rule only estimates the distance left, and two paths end at different places.
    assert rmse(fast.image, limit) < 1.5 * rmse(exact.image, limit) + 1e-3
    assert 0 < len(calls) < len(fast.history["change"]) / 2


@pytest.mark.parametrize(
    ("kernel", "tolerance", "traced"),
    [
        ("strip", 1e-3, False),
        ("strip", 1e-5, True),
        ("linear", 3e-3, False),
        ("linear", 1e-3, True),
    ],
)
def test_the_refined_projector_spares_the_ray_tracer_only_within_the_tolerance(
    kernel, tolerance, traced, with_gridding
):
    arguments = fastel.ParallelBeam(np.arange(90) * np.pi / 90, 72, center=35.2), 64, 1.0, kernel
    exact, (A, calls) = fastel.Projector(*arguments), with_gridding(*arguments)
    system = system_of(A)
    system.refined = gridding.Gridded(A.geometry, system.grid, kernel, A.dtype, *gridding.REFINED)
    data = exact.forward(simulate.shepp_logan(64))
    data += np.random.default_rng(0).normal(0, 1, data.shape)
    options = {"penalty": "tikhonov", "alpha": 2000.0, "margin": 0, "initial": np.zeros((64, 64))}
    limit = fastel.reconstruct(data, exact, tolerance=1e-6, **options).image
    assert (
        rmse(fastel.reconstruct(data, A, tolerance=tolerance, **options).image, limit) < tolerance
    )
    assert bool(calls) == traced


def test_corrections_go_on_to_the_exact_solution(with_gridding):
    arguments, data, options = _draw(1)
    options |= {"penalty": "tikhonov", "alpha": 20 * arguments[2] ** 2, "tolerance": 1e-6}
    exact = fastel.reconstruct(data, fastel.Projector(*arguments), **options).image
    assert (
        rmse(fastel.reconstruct(data, with_gridding(*arguments)[0], **options).image, exact) < 2e-5
    )


def test_a_penalty_too_weak_to_damp_its_errors_gets_no_gridding(with_gridding):
    arguments, data, options = _draw(2)
    options |= {"alpha": 0.0, "iterations": 5, "initial": np.zeros(arguments[1])}
    exact = fastel.reconstruct(data, fastel.Projector(*arguments), **options).image
    fast = fastel.reconstruct(data, with_gridding(*arguments)[0], **options).image
    np.testing.assert_array_equal(fast, exact)
