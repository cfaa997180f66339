import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import fastel
from fastel._io.write import formats
from fastel._volume import run as job
from fastel._volume.methods import Method
from fastel._volume.run import run as run_volume
from fastel._volume.source import ArraySource, describe_files


@pytest.mark.skipif(sys.platform != "linux", reason="the killed runs are forks")
@pytest.mark.linux
def test_runs_killed_at_many_points_resume_to_the_unbroken_result(
    scan, chunks_of, solves, tmp_path
):
    case = scan(20)
    with h5py.File(
        tmp_path / "in.h5", "w"
    ) as file:  # stored by projections, so it is decoded first
        file.create_dataset("data", data=case.data, chunks=(20, 1, 24), compression="gzip")
        file["angles"] = case.angles
    script = Path(__file__).with_name("killed_runs.py")
    suffixes, stride = [".h5", ".tif", ".npy", ""], "7"
    env = os.environ | {"NUMBA_THREADING_LAYER": "workqueue"}
    subprocess.run(
        [sys.executable, script, tmp_path, ",".join(suffixes), stride], env=env, check=True
    )

    chunks_of(7)
    unbroken, redone = np.load(tmp_path / "unbroken.npy"), set()
    for folder in tmp_path.glob("killed-*"):
        output = folder / f"out{suffixes[int(folder.name.split('-')[1])]}"
        if not output.exists():
            solves.slices = []
            with h5py.File(tmp_path / "in.h5") as file:
                fastel.reconstruct_volume(file["data"], case.angles, output, method="fbp")
            redone.add(len(solves.slices))
            assert not list(folder.glob("*.partial"))
        np.testing.assert_array_equal(fastel.open_volume(output), unbroken)
    assert redone == {20, 13, 6, 0}


@pytest.fixture
def interrupted(scan, chunks_of, solves, tmp_path):
    """Start a run of ten slices in chunks of three, and stop it after six."""

    def start(name, **options):
        chunks_of(3)
        case, solves.fail_at = scan(), 6
        with pytest.raises(KeyboardInterrupt):
            fastel.reconstruct_volume(case.data, case.A, tmp_path / name, **options)
        return case, next(tmp_path.glob("*.partial/run-*"))

    return start


def test_the_automatic_settings_are_kept_for_the_rest(interrupted, solves, tmp_path, monkeypatch):
    case, _ = interrupted("a.h5", sharpness=1)
    with monkeypatch.context() as patch:
        patch.setattr(Method, "calibrate", None)
        resumed = fastel.reconstruct_volume(case.data, case.A, tmp_path / "a.h5", sharpness=1)
    assert solves.slices == [6, 7, 8, 9]
    unbroken = fastel.reconstruct_volume(case.data, case.A, tmp_path / "b.h5", sharpness=1)
    np.testing.assert_array_equal(resumed, unbroken)
    assert resumed.header == unbroken.header
    assert resumed.header["parameters"]["sharpness"] == 1


def test_an_unfinished_output_is_not_taken_for_a_result(interrupted, tmp_path):
    _, run = interrupted("a.h5", method="fbp")
    assert not (tmp_path / "a.h5").exists()
    for path in (tmp_path / "a.h5", run / "unfinished.h5"):
        with pytest.raises(FileNotFoundError, match="unfinished"):
            fastel.open_volume(path)


@pytest.mark.parametrize(
    ("name", "file", "redone"),
    [
        ("a", "unfinished/slice_00004.tif", [4, 6, 7, 8, 9]),
        ("a.zarr", "unfinished.zarr/c/4/0/0", [4, 6, 7, 8, 9]),
        ("a.h5", "journal.jsonl", [3, 4, 5, 6, 7, 8, 9]),
        ("a.npy", "unfinished.npy", list(range(10))),
        ("a.tif", "unfinished.tif", list(range(10))),
    ],
)
def test_files_cut_short_are_redone(interrupted, solves, tmp_path, name, file, redone):
    if name.endswith(".zarr"):
        pytest.importorskip("zarr")
    case, run = interrupted(name, method="fbp")
    os.truncate(run / file, (run / file).stat().st_size * 9 // 10)
    volume = fastel.reconstruct_volume(case.data, case.A, tmp_path / name, method="fbp")
    assert [index for index in solves.slices if index in redone] == redone
    assert len(solves.slices) <= len(redone) + 2
    np.testing.assert_allclose(volume, fastel.fbp(case.data, case.A), atol=1e-5)


def test_pixels_lost_in_a_power_cut_are_redone(interrupted, solves, tmp_path):
    case, run = interrupted("a.npy", method="fbp")
    np.load(run / "unfinished.npy", mmap_mode="r+")[1, 12:] = 0
    summary = run_volume(
        ArraySource(case.data), case.A, tmp_path / "a.npy", method="fbp", squeeze=False
    )
    assert summary.resumed == 5
    np.testing.assert_allclose(np.load(summary.path), fastel.fbp(case.data, case.A), atol=1e-5)


def test_a_full_disk_is_explained_and_loses_nothing(scan, chunks_of, solves, tmp_path, monkeypatch):
    chunks_of(4)
    case, write = scan(), formats.Hdf5.write

    def fill_up(self, start, slices):
        write(self, start, slices[: 2 if start else None])
        if start:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(formats.Hdf5, "write", fill_up)
        with pytest.raises(OSError, match=r"No space left.*repeat the command"):
            fastel.reconstruct_volume(case.data, case.A, tmp_path / "a.h5", method="fbp")
    chunks_of(3)  # the budget may change
    solves.slices = []
    volume = fastel.reconstruct_volume(case.data, case.A, tmp_path / "a.h5", method="fbp")
    assert min(solves.slices) == 3
    np.testing.assert_allclose(volume, fastel.fbp(case.data, case.A), atol=1e-5)


@pytest.mark.parametrize("name", ["a.h5", "a.tif", "a.npy", "a"])
def test_each_writer_reports_a_lack_of_room_plainly(scan, tmp_path, name):
    resource = pytest.importorskip("resource")
    case, before = scan(), resource.getrlimit(resource.RLIMIT_FSIZE)
    A = fastel.Projector(case.A.geometry, 600)
    expected = fastel.fbp(case.data[:2], A)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, before[1]))
    try:
        with pytest.raises(OSError, match="Make room"):
            fastel.reconstruct_volume(case.data[:2], A, tmp_path / name, method="fbp")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    volume = fastel.reconstruct_volume(case.data[:2], A, tmp_path / name, method="fbp")
    np.testing.assert_array_equal(volume, expected)


def test_changed_input_or_parameters_are_refused(interrupted, solves, tmp_path):
    options = {"method": "cgls", "iterations": 2}
    case, _ = interrupted("a.h5", **options)
    other = case.data.copy()
    other[8, 3, 3] += 1
    for data, A, change, message in [
        (other, case.A, {}, "the input changed"),
        (case.data, case.angles + 0.01, {}, "the angles changed"),
        (case.data, case.A, {"iterations": 3}, "iterations was 2 and is now 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            fastel.reconstruct_volume(data, A, tmp_path / "a.h5", **options | change)
    assert not solves.slices
    volume = fastel.reconstruct_volume(other, case.A, tmp_path / "a.h5", overwrite=True, **options)
    assert solves.slices == list(range(10))
    np.testing.assert_allclose(volume, fastel.cgls(other, case.A, iterations=2).image, atol=1e-5)


def test_a_run_of_an_earlier_release_is_refused_and_kept(interrupted, tmp_path):
    case, run = interrupted("a.h5", method="fbp")
    record = run.with_name("job.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 1}))
    with pytest.raises(ValueError, match="another release of fastel started it"):
        fastel.reconstruct_volume(case.data, case.A, tmp_path / "a.h5", method="fbp")
    assert (run / "unfinished.h5").exists()


def test_an_error_beside_the_solver_loses_nothing(scan, chunks_of, tmp_path, monkeypatch):
    chunks_of(3)
    monkeypatch.setattr(job, "thread_count", lambda: 2)
    case = scan()

    class Failing(ArraySource):
        def read(self, start, stop):
            if start == 6:
                raise OSError("the network is down")
            return super().read(start, stop)

    with pytest.raises(OSError, match="network"):
        run_volume(Failing(case.data), case.A, tmp_path / "a.h5", method="fbp")
    summary = run_volume(ArraySource(case.data), case.A, tmp_path / "a.h5", method="fbp")
    assert summary.resumed == 6
    np.testing.assert_allclose(summary.volume, fastel.fbp(case.data, case.A), atol=1e-5)


def test_a_touched_file_changes_the_fingerprint(tmp_path):
    (tmp_path / "a").write_text("1")
    before = describe_files([tmp_path / "a"])
    os.utime(tmp_path / "a", (1, 1))
    assert describe_files([tmp_path / "a"]) != before


def test_two_runs_cannot_share_an_output(scan, tmp_path):
    case = scan(2)

    class Meddling(ArraySource):
        def read(self, start, stop):
            with pytest.raises(OSError, match="another run"):
                run_volume(ArraySource(case.data), case.A, tmp_path / "a.h5", overwrite=True)
            return super().read(start, stop)

    assert run_volume(Meddling(case.data), case.A, tmp_path / "a.h5", method="fbp").path.exists()


def test_a_folder_of_the_users_is_not_taken_for_a_workspace(scan, tmp_path):
    (tmp_path / "a.h5.partial/notes").mkdir(parents=True)
    case = scan(2)
    with pytest.raises(FileExistsError, match="in the way"):
        fastel.reconstruct_volume(case.data, case.A, tmp_path / "a.h5", overwrite=True)
    assert (tmp_path / "a.h5.partial/notes").exists()
