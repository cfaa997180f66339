import collections
import pickle
import threading
import tracemalloc

import h5py
import numpy as np
import pytest

import fastel
from fastel._io.write import formats
from fastel._volume import run as job
from fastel._volume import source as arrays
from fastel._volume.methods import Method
from fastel._volume.plan import parse_memory
from fastel._volume.run import run as run_volume
from fastel._volume.source import ArraySource

COUPLED = fastel.EL(axial=1)
METHODS = [
    ("reconstruct", {}),
    ("reconstruct", {"penalty": "tv", "sharpness": 1}),
    ("cgls", {"iterations": 4}),
    ("lagged_diffusivity", {"alpha": 5, "outer": 2, "preconditioner": None}),
    ("mlem", {"penalty": "el", "alpha": 0.1, "iterations": 3}),
]


def distance(a, b):
    """For each slice, relative to a typical one."""
    return np.linalg.norm(np.subtract(a, b), axis=(1, 2)) / np.linalg.norm(b, axis=(1, 2)).mean()


@pytest.mark.parametrize(("method", "options"), METHODS)
def test_chunks_give_what_one_call_gives(scan, chunks_of, tmp_path, method, options):
    case = scan()
    data = np.abs(case.data)
    data[0] = 0
    whole = getattr(fastel, method)(data, case.A, **options)
    for length in (3, 10):
        chunks_of(length)
        path = tmp_path / f"{length}.h5"
        summary = run_volume(ArraySource(data), case.A, path, method=method, options=options)
        assert distance(fastel.open_volume(path), whole.image).max() < 3e-3
        assert summary.alpha == pytest.approx(whole.alpha)
        assert summary.parameters.get("alpha", 0) == pytest.approx(whole.alpha)
        assert len(summary.history["misfit"]) > 0


def test_options_with_a_value_for_each_slice_are_cut_with_the_data(scan, chunks_of, tmp_path):
    chunks_of(3)
    case = scan()
    weights = np.random.default_rng(1).random(case.data.shape) > 0.1
    data, options = np.where(weights, case.data, np.nan), {"mask": case.truth > 0}
    np.save(tmp_path / "weights.npy", weights)
    on_disk = np.load(tmp_path / "weights.npy", mmap_mode="r")
    volume = fastel.reconstruct_volume(data, case.A, tmp_path / "a.h5", weights=on_disk, **options)
    whole = fastel.reconstruct(data, case.A, weights=weights, **options)
    assert distance(volume, whole.image).max() < 3e-3


@pytest.mark.parametrize("penalty", [COUPLED, fastel.TV(eps=3e-3, axial=1)])
def test_coupled_chunks_leave_no_seam(scan, chunks_of, tmp_path, penalty):
    chunks_of(28)
    case = scan(36, noise=1.5)
    whole = fastel.reconstruct(case.data, case.A, penalty=penalty)
    volume = fastel.reconstruct_volume(case.data, case.A, tmp_path / "a.h5", penalty=penalty)
    butted = fastel.reconstruct(case.data[:12], case.A, penalty=whole.penalty, alpha=whole.alpha)
    seam = distance(butted.image[-1:], whole.image[11:12])[0]
    assert distance(volume, whole.image).max() < min(3e-3, seam / 10)


def test_input_stored_by_projections_is_decoded_once(scan, chunks_of, solves, tmp_path):
    chunks_of(6)
    case, decoded = scan(20), collections.Counter()

    class Compressed:
        shape, dtype, chunks = case.data.shape, case.data.dtype, (20, 3, 24)

        def __getitem__(self, key):
            views = np.broadcast_to(np.arange(20)[:, None], self.shape)[key]
            decoded.update(np.unique(views // 3).tolist())
            return case.data[key]

    class Named(ArraySource):
        def fingerprint(self):
            return "the same"

    solves.fail_at = 13
    with pytest.raises(KeyboardInterrupt):
        run_volume(Named(Compressed()), case.A, tmp_path / "a.npy")
    run_volume(Named(Compressed()), case.A, tmp_path / "a.npy")
    assert decoded == dict.fromkeys(range(7), 1)
    whole = fastel.reconstruct(case.data, case.A).image
    assert distance(np.load(tmp_path / "a.npy"), whole).max() < 3e-3


def test_arrays_on_disk_travel_without_their_pixels(tmp_path):
    data = np.random.default_rng(0).random((30, 20, 50))
    np.save(tmp_path / "a.npy", data)
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = data
    with h5py.File(tmp_path / "a.h5", locking=False) as file:
        for array in (file["data"], mapped, mapped[3:, ::-2].swapaxes(0, 1)):
            sent = pickle.dumps(arrays.as_stack("data", array))
            assert len(sent) < 2000
            np.testing.assert_array_equal(pickle.loads(sent)[2:7], array[2:7])
    with pytest.raises(ValueError, match="replace the input"):
        fastel.reconstruct_volume(mapped, np.arange(20) / 7, tmp_path / "a.npy", overwrite=True)


@pytest.mark.parametrize(
    ("method", "n_slices", "options"),
    [
        ("fbp", 12, {}),
        ("cgls", 12, {"iterations": 2}),
        ("mlem", 3, {"penalty": "el", "alpha": 0.1, "iterations": 2, "subsets": 20}),
        ("lagged_diffusivity", 2, {"outer": 1, "preconditioner": "superlu"}),
        ("reconstruct", 12, {"tolerance": 0.03}),
        ("reconstruct", 18, {"penalty": COUPLED, "alpha": 9, "margin": 0, "iterations": 7}),
    ],
)
def test_the_least_budget_that_is_accepted_is_kept(scan, tmp_path, method, n_slices, options):
    def run(case, **more):
        path = tmp_path / "a.npy"
        fastel.reconstruct_volume(case.data, case.A, path, method=method, **options, **more)
        path.unlink()

    run(scan(2, noise=0))  # loading the kernels is part of the idle process
    # Large enough that the fixed allowance for small things is not most of the budget.
    case = scan(n_slices, side=256 if method == "fbp" else 128)
    case.A, case.data = case.angles, np.abs(case.data)
    with pytest.raises(ValueError, match="too small") as refusal:
        run(case, memory="1MB")
    budget = parse_memory(str(refusal.value).split()[-1])
    tracemalloc.start()
    try:
        run(case, memory=budget)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert budget / 10 < peak < budget


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sirt"}, "method must be one of"),
        ({"alpah": 1}, "no option 'alpah'"),
        ({"alpha": -1}, "alpha"),
        ({"penalty": "vt"}, "penalty"),
        ({"callback": print}, "callback is not available"),
        ({"mask": np.ones((4, 24, 24))}, "mask has 4 slices"),
        ({"memory": "plenty"}, "memory must be"),
    ],
)
def test_bad_options_are_refused_before_any_reading(scan, tmp_path, monkeypatch, options, message):
    monkeypatch.setattr(arrays, "_take", None)
    case = scan()
    with pytest.raises((TypeError, ValueError), match=message):
        fastel.reconstruct_volume(case.data, case.A, tmp_path / "a.h5", **options)
    assert not list(tmp_path.iterdir())


def test_a_bad_slice_is_named_and_leaves_no_output(scan, chunks_of, tmp_path):
    chunks_of(4)
    case = scan()
    case.data[5, 1, 2] = np.nan
    with pytest.raises(ValueError, match=r"slices 4 to 7.*NaN"):
        fastel.reconstruct_volume(case.data, case.A, tmp_path / "a.h5", method="fbp")
    assert not (tmp_path / "a.h5").exists()


def test_the_next_chunk_is_read_and_the_last_stored_during_a_solve(
    scan, chunks_of, tmp_path, monkeypatch
):
    chunks_of(4)
    monkeypatch.setattr(job, "thread_count", lambda: 2)
    case, read, stored = scan(), threading.Event(), threading.Event()
    solve, write = Method.solve, formats.Npy.write

    class Watched(ArraySource):
        def read(self, start, stop):
            if start == 8:
                read.set()
            return super().read(start, stop)

    def held_write(self, start, slices):
        assert read.wait(20)  # which happens only once the second chunk is under way
        write(self, start, slices)
        stored.set()

    def held_solve(self, sinograms, weights, slices):
        assert slices.start != 4 or stored.wait(20)
        return solve(self, sinograms, weights, slices)

    monkeypatch.setattr(formats.Npy, "write", held_write)
    monkeypatch.setattr(Method, "solve", held_solve)
    summary = run_volume(Watched(case.data), case.A, tmp_path / "a.npy", method="fbp")
    np.testing.assert_allclose(summary.volume, fastel.fbp(case.data, case.A), atol=1e-5)


def test_a_review_is_stored_and_its_refusal_loses_nothing(scan, solves, tmp_path):
    case, path = scan(), tmp_path / "a.tif"

    def refuse(summary):
        raise ValueError("doubtful")

    def measure(summary):
        return {"peak": np.max(summary.volume)}

    with pytest.raises(ValueError, match="doubtful"):
        run_volume(ArraySource(case.data), case.A, path, method="fbp", review=refuse)
    assert not path.exists()
    solves.slices = []
    run_volume(ArraySource(case.data), case.A, path, method="fbp", review=measure)
    volume = fastel.open_volume(path)
    assert (volume.header["report"], solves.slices) == ({"peak": np.max(volume)}, [])


def test_a_log_gets_plain_lines_and_precision_is_kept(scan, chunks_of, tmp_path, capsys):
    chunks_of(4)
    case = scan()
    A = fastel.Projector(case.A.geometry, (20, 22), dtype="float64")
    volume = fastel.reconstruct_volume(
        case.data, A, tmp_path / "a.tif", method="fbp", progress=True
    )
    log = capsys.readouterr().err
    assert log.endswith("100%\n")
    assert "\r" not in log
    np.testing.assert_allclose(volume, fastel.fbp(case.data, A), atol=1e-12)
