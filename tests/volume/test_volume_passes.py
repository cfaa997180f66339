"""`reconstruct` on a cone beam whose arrays lie on disk."""

import re
import tracemalloc

import numpy as np
import pytest

import fastel
from fastel._solvers import primal_dual, slabs
from fastel._volume import passes, plan
from fastel._volume.run import run as run_volume
from fastel._volume.source import ArraySource
from fastel.simulate import rmse


def cone(side=24, depth=40, views=36, pitch=0.0):
    """A rod that leaves the top and the bottom, with a ball and a wire in it, in a wide cone."""
    angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
    vectors = fastel.ConeBeam(angles, (depth, side), 3 * side, 3 * side, 2.0).vectors.copy()
    vectors[:, [2, 5]] += pitch * np.linspace(-1, 1, views)[:, None]
    scan = fastel.ConeVectors(vectors, (depth, side))
    z, y, x = np.ogrid[-1.5 : 1.5 : 1.5j * depth, -1 : 1 : 1j * side, -1 : 1 : 1j * side]
    truth = (x**2 + y**2 < 0.6) * (
        1.0 + (np.hypot(x - 0.3 * z, y) < 0.2) + (x**2 + (y - 0.3) ** 2 + (z - 0.4) ** 2 < 0.1)
    )
    data = fastel.Projector(scan, truth.shape, 1.0).forward(truth)
    data += np.random.default_rng(0).normal(0, 0.5, data.shape).astype(np.float32)
    return data, fastel.Projector(scan, (depth, side, side), 1.0)


@pytest.fixture
def any_size(monkeypatch):
    monkeypatch.setattr(primal_dual, "_SMALLEST", 1)
    monkeypatch.setattr(primal_dual, "_COARSEST", 10_000)


@pytest.fixture
def on_disk(any_size, monkeypatch):
    monkeypatch.setattr(plan.SlabRoom, "holds_all", False)
    monkeypatch.setattr(plan.SlabRoom, "thickest", lambda self, shape: 9)


@pytest.mark.parametrize("pitch", [0, 8])
def test_slabs_on_disk_give_the_solve_in_memory(on_disk, tmp_path, pitch):
    data, A = cone(pitch=pitch)
    rng = np.random.default_rng(1)
    weights, mask = rng.uniform(0.5, 2, data.shape), rng.random(A.image_shape) > 0.02
    summary = run_volume(ArraySource(data, weights), A, tmp_path / "a.h5", options={"mask": mask})
    whole = fastel.reconstruct(data, A, weights=weights, mask=mask)
    np.testing.assert_allclose(summary.volume, whole.image, atol=2e-3)
    assert summary.alpha == pytest.approx(whole.alpha)
    np.testing.assert_allclose(summary.history["change"], whole.history["change"], rtol=0.01)
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]


def test_counts_a_first_image_and_a_margin_go_in_slabs(on_disk, tmp_path):
    data, A = cone()
    counts = np.random.default_rng(0).poisson(3 * np.maximum(data, 0) + 2)
    options = {"noise": "poisson", "factors": np.full(24, 3.0), "background": 2, "margin": 2}
    options |= {"initial": np.ones(A.image_shape), "iterations": 3}
    volume = fastel.reconstruct_volume(counts, A, tmp_path / "a.npy", **options)
    np.testing.assert_allclose(volume, fastel.reconstruct(counts, A, **options).image, atol=2e-3)


@pytest.mark.parametrize(("resident", "failure"), [(False, KeyboardInterrupt), (True, MemoryError)])
def test_it_resumes_from_the_middle_of_a_pass(on_disk, monkeypatch, tmp_path, resident, failure):
    monkeypatch.setattr(plan.SlabRoom, "holds_all", resident)
    (data, A), step = cone(), slabs._Work.step
    whole = fastel.reconstruct(data, A)

    def killed(self, *arguments):
        if self.A.image_shape[1] == 24 and arguments[-2:] == (20, 0):
            step(self, *arguments)
            raise failure
        return step(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(failure):
        patch.setattr(slabs._Work, "step", killed)
        run_volume(ArraySource(data), A, tmp_path / "a.h5")
    monkeypatch.setattr(passes.Passes, "calibrate", None)
    monkeypatch.setattr(plan.SlabRoom, "holds_all", not resident)  # as with another budget
    summary = run_volume(ArraySource(data), A, tmp_path / "a.h5")
    assert summary.passes_before == 2
    assert len(summary.history["change"]) <= len(whole.history["change"]) + 1
    assert rmse(summary.volume, whole.image) < 0.01


def test_a_task_that_runs_twice_leaves_no_trace(on_disk, monkeypatch, tmp_path):
    (data, A), step = cone(), slabs._Work.step
    whole = fastel.reconstruct(data, A)

    def twice(self, *arguments):
        if self.A.image_shape[1] == 24 and arguments[-2:] == (2, 2):
            step(self, *arguments)
        return step(self, *arguments)

    monkeypatch.setattr(slabs._Work, "step", twice)
    assert rmse(fastel.reconstruct_volume(data, A, tmp_path / "a.h5"), whole.image) < 0.003


def test_two_workers_share_one_volume(any_size, tmp_path):
    distributed = pytest.importorskip("distributed")
    data, A = cone()
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(processes=False, **options) as client:
        volume = fastel.reconstruct_volume(
            data, A, tmp_path / "a.h5", scheduler=client, iterations=2
        )
        busy = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(busy.values()) > 16
    np.testing.assert_allclose(volume, fastel.reconstruct(data, A, iterations=2).image, atol=2e-3)


def peak_of(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_the_least_budget_that_a_refusal_names_is_kept(tmp_path):
    data, A = cone(96, 320, 16)
    options = {"iterations": 1, "margin": 0}
    fastel.reconstruct_volume(*cone(64, 64, 16), tmp_path / "warm.npy", **options)
    with pytest.raises(ValueError, match="too small for the thinnest slab") as refusal:
        fastel.reconstruct_volume(data, A, tmp_path / "a.npy", memory="1MB", **options)
    budget = plan.parse_memory(str(refusal.value).split()[-1])
    _, peak = peak_of(
        lambda: fastel.reconstruct_volume(data, A, tmp_path / "a.npy", memory=budget, **options)
    )
    assert budget / 4 < peak < budget < 3 * 4 * A.shape[1]


@pytest.mark.parametrize(("method", "memory"), [("reconstruct", 9e7), ("cgls", 9e7), ("fbp", 2e7)])
def test_a_refusal_advises_the_least_binning_that_does(tmp_path, monkeypatch, method, memory):
    def start(binning):
        side, angles = 1000 // binning, np.linspace(0, 2 * np.pi, 250, endpoint=False)
        A = fastel.Projector(fastel.ConeBeam(angles, (side, side), 4000, 4000, 2.0 * binning))
        data = np.broadcast_to(np.float32(0), A.sinogram_shape)
        fastel.reconstruct_volume(data, A, tmp_path / "a.h5", method=method, memory=memory)

    def accepted(self):
        raise InterruptedError

    monkeypatch.setattr(ArraySource, "fingerprint", accepted)
    with pytest.raises(ValueError, match="bin the data by") as refusal:
        start(1)
    binning = int(re.search(r"by (\d+)", str(refusal.value))[1])
    with pytest.raises(InterruptedError):
        start(binning)
    with pytest.raises(ValueError, match="too small"):
        start(binning - 1)


def test_bad_input_is_named_and_leaves_nothing(on_disk, tmp_path):
    data, A = cone()
    with pytest.raises(ValueError, match="all weights are zero"):
        fastel.reconstruct_volume(data, A, tmp_path / "a.h5", weights=np.zeros(24))
    with pytest.raises(ValueError, match=r"initial.*NaN"):
        fastel.reconstruct_volume(
            data, A, tmp_path / "a.h5", initial=np.full(A.image_shape, np.nan)
        )
    data[30, 2, 3] = np.nan
    with pytest.raises(ValueError, match=r"detector rows .*NaN"):
        fastel.reconstruct_volume(data, A, tmp_path / "a.h5")
    assert not list(tmp_path.iterdir())
