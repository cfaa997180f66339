import json
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import fastel
from fastel._io.write import output
from fastel._io.write.output import check_output
from fastel._volume.run import run as run_volume
from fastel._volume.source import ArraySource

NAMES = ["é b[1].tif", "é b[1].npy", "é b[1].h5", "é b[1].zarr", "é b[1]"]
STORED = Path(__file__).parent / "version1"


def read_plainly(path):
    """The pixels and the header, by each format's own library."""
    if path.suffix == ".npy":
        return np.load(path), json.loads(Path(f"{path}.json").read_text())
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["image"][()], json.loads(file.attrs["fastel"])
    if path.suffix == ".zarr":
        array = pytest.importorskip("zarr").open(path, mode="r")
        return array[...], array.attrs["fastel"]
    if path.suffix == ".tif":
        with tifffile.TiffFile(path) as file:
            return file.asarray(), file.shaped_metadata[0]["fastel"]
    images = [read_plainly(file)[0] for file in sorted(path.glob("*.tif"))]
    return np.squeeze(images), json.loads((path / "fastel.json").read_text())


@pytest.fixture(params=NAMES)
def path(request, tmp_path):
    if request.param.endswith(".zarr"):
        pytest.importorskip("zarr")
    return tmp_path / request.param


@pytest.mark.parametrize("n_slices", [1, 3, 10])
def test_other_programs_read_the_output(scan, chunks_of, path, n_slices):
    chunks_of(4)
    case, note = scan(), {"note": '=1+1 <b>"Å"\n\0images=7'}
    data = case.data[-n_slices:]
    summary = run_volume(
        ArraySource(data), case.A, path, method="fbp", pixel_size=0.5, unit="um", metadata=note
    )
    pixels, header = read_plainly(path)
    expected = fastel.fbp(data, case.A)
    assert pixels.dtype == np.float32
    assert pixels.shape == expected.squeeze().shape
    np.testing.assert_allclose(pixels, expected.squeeze(), atol=1e-5)
    np.testing.assert_allclose(summary.image, expected[summary.index], atol=1e-5)
    assert (header["format_version"], header["pixel_size"], header["unit"]) == (1, 0.5, "um")
    assert header["parameters"]["method"] == "fbp"
    assert header["metadata"] == note
    assert fastel.open_volume(path).header == header
    np.testing.assert_array_equal(fastel.open_volume(path), pixels)
    assert {entry.name for entry in path.parent.iterdir()} <= {path.name, f"{path.name}.json"}


def test_the_scale_is_where_viewers_look(scan, tmp_path):
    case = scan(2)
    options = {"method": "fbp", "pixel_size": 0.002, "slice_spacing": 0.004, "unit": "mm"}
    for name in ("a.tif", "a.h5"):
        run_volume(ArraySource(case.data), case.A, tmp_path / name, **options)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.pages[0].get_resolution("CENTIMETER") == pytest.approx((5000, 5000))
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_allclose(file["image"].attrs["element_size_um"], [4, 2, 2])


@pytest.mark.parametrize("name", ["v.tif", "v.npy", "v.h5", "v.zarr", "v"])
def test_version_1_keeps_opening(name):
    if name.endswith(".zarr"):
        pytest.importorskip("zarr")
    volume, expected = fastel.open_volume(STORED / name), np.arange(60).reshape(3, 4, 5) / 4
    assert (volume.header["pixel_size"], volume.header["unit"]) == (0.65, "um")
    assert volume.header["parameters"]["alpha"] == 2.5
    for key in np.s_[1, -1, 1:, ::-2, 2:2, ..., (), [2, 0], (1, 2), (slice(None), 1, slice(2))]:
        np.testing.assert_array_equal(volume[key], expected[key])
    np.testing.assert_array_equal(read_plainly(STORED / name)[0], expected)


@pytest.mark.parametrize("name", ["v.mrc", "v.nii", "v.ome.zarr", "v.h5"])
def test_version_2_and_its_report_keep_opening(name):
    """Commit 002275b wrote these. They must never be written again."""
    folder = STORED.with_name("version2")
    volume = fastel.open_volume(folder / name)
    np.testing.assert_array_equal(volume, np.load(folder / "values.npy"))
    header, report = volume.header, volume.header["report"]
    assert header["format_version"] == (1 if name == "v.h5" else 2)
    assert (header["pixel_size"], header["slice_spacing"], header["unit"]) == (0.5, 0.5, "mm")
    assert header["parameters"]["penalty"]["edge"] == 0.06
    assert (report["version"], report["mended"]) == (1, ["left out 1 blank views: 5"])
    assert (report["facts"]["center"], report["measured"]["center"]) == ("9.00 (given)", 9.0)
    assert (len(report["assumed"]), len(report["doubted"])) == (3, 1)


def test_newer_and_foreign_files_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((2, 2)))
    with pytest.raises(ValueError, match="not a volume"):
        fastel.open_volume(tmp_path / "a.npy")
    (tmp_path / "a.npy.json").write_text('{"format": "fastel-volume", "format_version": 99}')
    with pytest.raises(ValueError, match="newer fastel"):
        fastel.open_volume(tmp_path / "a.npy")


@pytest.mark.parametrize("platform", ["linux", "darwin"])
def test_an_output_is_replaced_on_request_and_only_by_a_whole_one(
    scan, chunks_of, solves, path, monkeypatch, platform
):
    monkeypatch.setattr("fastel._runtime.libc.sys", type("sys", (), {"platform": platform}))
    chunks_of(2)
    case = scan()
    old = np.array(fastel.reconstruct_volume(case.data, case.A, path, method="fbp"))
    with pytest.raises(FileExistsError, match="overwrite"):
        fastel.reconstruct_volume(case.data[:4], case.A, path, method="fbp")
    solves.fail_at = 2
    with pytest.raises(KeyboardInterrupt):
        fastel.reconstruct_volume(-case.data[:4], case.A, path, method="fbp", overwrite=True)
    np.testing.assert_array_equal(read_plainly(path)[0], old)
    fastel.reconstruct_volume(-case.data[:4], case.A, path, method="fbp", overwrite=True)
    assert solves.slices == [2, 3]
    np.testing.assert_allclose(read_plainly(path)[0], -old[:4], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.jpg", "cannot tell the format"),
        ("absent/a.h5", "no folder"),
        ("mine/notes.txt/a.h5", "no folder"),
        ("x" * 250 + ".h5", "too long"),
        ("mine", "did not write"),
        ("folder.h5", "not a regular file"),
        ("scans", "would replace the input"),
        ("scans/../scans/in.h5", "would replace the input"),
    ],
)
def test_bad_outputs_are_refused_even_with_overwrite(tmp_path, name, message):
    for file in ("mine/notes.txt", "folder.h5/x", "scans/in.h5"):
        (tmp_path / file).parent.mkdir()
        (tmp_path / file).touch()
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises((OSError, ValueError), match=message):
        check_output(tmp_path / name, overwrite=True, inputs=[tmp_path / "scans/in.h5"])
    assert sorted(tmp_path.rglob("*")) == before


def test_a_read_only_folder_is_refused(tmp_path):
    (tmp_path / "locked").mkdir(0o500)
    if os.access(tmp_path / "locked", os.W_OK):
        pytest.skip("this user may write anywhere")
    with pytest.raises(PermissionError, match="cannot write"):
        check_output(tmp_path / "locked/a.tif")


def test_files_that_a_user_added_to_an_output_folder_are_safe(scan, tmp_path):
    case = scan(2)
    fastel.reconstruct_volume(case.data, case.A, tmp_path / "out", method="fbp")
    for litter in (".DS_Store", "._slice_00000.tif", "desktop.ini"):
        (tmp_path / "out" / litter).touch()
    check_output(tmp_path / "out", overwrite=True)
    (tmp_path / "out/labels.tif").touch()
    with pytest.raises(FileExistsError, match="did not write"):
        check_output(tmp_path / "out", overwrite=True)


def test_a_disk_that_is_too_small_is_noticed_first(scan, solves, tmp_path, monkeypatch):
    usage = output.shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(output.shutil, "disk_usage", lambda path: usage)
    case = scan()
    with pytest.raises(OSError, match="are needed"):
        fastel.reconstruct_volume(case.data, case.A, tmp_path / "a.h5")
    assert not solves.slices
    assert not list(tmp_path.iterdir())
