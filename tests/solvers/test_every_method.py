"""What holds for all five methods alike."""

import dataclasses
import functools

import h5py
import numpy as np
import pytest

import fastel
from fastel import simulate

ANGLES = np.linspace(0, np.pi, 36, endpoint=False)
SOLVERS = {
    "cgls": functools.partial(fastel.cgls, iterations=8),
    "lagged": functools.partial(fastel.lagged_diffusivity, outer=6, preconditioner="superlu"),
    "mlem": functools.partial(fastel.mlem, penalty="el", alpha=0.02, iterations=30),
    "reconstruct": fastel.reconstruct,
}
METHODS = {name: lambda *a, f=f: f(*a).image for name, f in SOLVERS.items()} | {"fbp": fastel.fbp}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


@pytest.fixture(scope="module")
def data():
    """Whole numbers, which every type holds exactly."""
    clean = fastel.Projector(fastel.ParallelBeam(ANGLES, 32)).forward(simulate.shepp_logan(32))
    return np.random.default_rng(0).poisson(10 * clean).astype(np.float32)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("beam", ["parallel", "fan"])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 40.0])
def test_a_disc_has_its_true_value_with_a_fractional_centre(name, beam, unit):
    angles, t = np.linspace(0, 2 * np.pi, 45, endpoint=False), np.arange(32) - 14.3
    if beam == "parallel":
        geometry = fastel.ParallelBeam(angles, 32, unit, 14.3)
    else:
        geometry = fastel.FanBeam(angles, 32, 50 * unit, 50 * unit, 2 * unit, 14.3)
        t = 50 * np.sin(np.arctan(t / 50))
    sinogram = np.tile(2 * 0.7 * unit * np.sqrt(np.maximum(10**2 - t**2, 0)), (45, 1))
    options = {"alpha": 30 * unit**2} if name == "lagged" else {}
    image = SOLVERS[name](sinogram, geometry, **options).image if name in SOLVERS else None
    image = fastel.fbp(sinogram, geometry) if image is None else image
    assert image[11:21, 11:21].mean() == pytest.approx(0.7, rel=0.015)


@every_method
def test_input_as_people_have_it(method, data, tmp_path):
    data, angles = data[::3, ::3].copy(), ANGLES[::3]
    frozen = data.copy()
    frozen.flags.writeable = False
    np.save(tmp_path / "data.npy", data)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        forms = [
            *(data.astype(kind) for kind in ("u2", "i8", "f2", ">f4", ">f8")),
            np.asfortranarray(data),
            np.repeat(data, 2, axis=1)[:, ::2],
            frozen,
            np.load(tmp_path / "data.npy", mmap_mode="r"),
            np.ma.masked_array(data, mask=False),
            data.tolist(),
            file.create_dataset("data", data=data),
        ]
        before, expected = data.copy(), method(data, angles)
        for form in forms:
            np.testing.assert_array_equal(method(form, list(angles)), expected)
    np.testing.assert_array_equal(data, before)


@every_method
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scaled_data_scale_the_image(method, data, scale):
    assert simulate.rmse(method(data * scale, ANGLES) / scale, method(data, ANGLES)) < 1e-4


@every_method
def test_zero_data_give_a_zero_image(method):
    assert not method(np.zeros((36, 20)), ANGLES).any()


@every_method
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (5, 1), (2, 3)])
def test_tiny_scans_run(method, shape):
    image = method(np.ones(shape), ANGLES[: shape[0]])
    assert image.shape == (shape[1], shape[1])
    assert 0 < image.max() < 10


@pytest.mark.parametrize("name", ["fbp", "cgls", "lagged", "mlem"])
@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_a_stack_is_its_slices(name, beam, data):
    geometry = fastel.FanBeam(2 * ANGLES[::2], 16, 40, 20) if beam == "fan" else ANGLES[::2]
    stack = np.array([np.roll(data[::2, ::2], k, axis=0) * k for k in range(18)])
    images = METHODS[name](stack, geometry)
    assert not images[0].any()
    for k in (1, 17):
        assert simulate.rmse(images[k], METHODS[name](stack[k], geometry)) < 1e-3


@every_method
def test_bad_data_are_named(method, data):
    name = "(sinogram|counts)"
    for bad, error, message in [
        (data.T, ValueError, "transposed"),
        (np.stack([data] * 3, axis=1), ValueError, "transposed"),
        (data[:-1], ValueError, "35 views, but there are 36 angles"),
        (data[0], ValueError, f"{name} has shape"),
        (np.where(data == data.max(), np.nan, data), ValueError, f"{name} .* NaN"),
        (data.astype(float) * 1e300, ValueError, f"{name} must be finite in float32"),
        (data[:, :0], ValueError, f"{name} is empty"),
        (data.astype(str), TypeError, f"{name} must be numeric"),
        (data + 1j, TypeError, "complex"),
        ([[1, 2], [3]], ValueError, f"{name} is not a rectangular"),
        (None, TypeError, f"{name} must be numeric"),
    ]:
        with pytest.raises(error, match=message):
            method(bad, ANGLES)
    with pytest.warns(UserWarning, match="degrees"):
        method(data, np.rad2deg(ANGLES))


@every_method
def test_too_much_for_the_memory_is_refused_with_the_estimate(method):
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GiB"):
        method(np.broadcast_to(np.float32(1), (10**6, 36, 4000)), ANGLES)


@every_solver
def test_result_history_callback_and_progress(solver, data, capsys):
    seen = []
    result = solver(data, ANGLES, callback=seen.append, progress=True)
    assert "100%" in capsys.readouterr().err
    assert len(seen) == len(result.history["misfit"]) == len(result.history["change"]) > 3
    np.testing.assert_array_equal(seen[-1], result.image)
    assert result.stop_reason in ("converged", "iterations")
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.alpha = 1

    start = result.image.copy()
    stopped = solver(data, ANGLES, initial=start, callback=lambda image: True)
    assert (stopped.stop_reason, len(stopped.history["misfit"])) == ("callback", 1)
    assert simulate.rmse(stopped.image, result.image) < 0.1
    np.testing.assert_array_equal(start, result.image)
    with pytest.raises(ZeroDivisionError):
        solver(data, ANGLES, callback=lambda image: 1 / 0)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_float_count_of_iterations_is_refused(name, data):
    option = "outer" if name == "lagged" else "iterations"
    with pytest.raises(TypeError, match=f"{option} must be an integer"):
        SOLVERS[name](data, ANGLES, **{option: 10.0})


def test_sums_are_taken_in_float64():
    from fastel._solvers.vectors import dot

    values = np.full((1, 4096, 4096), 0.1, np.float32)
    assert dot(values, values)[0] == pytest.approx(4096**2 * float(values[0, 0, 0]) ** 2, rel=1e-12)
