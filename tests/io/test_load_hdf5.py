import pickle
import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest

import fastel

FRAMES = np.random.default_rng(0).integers(1, 4000, (12, 3, 8), dtype=np.uint16)
KEYS = np.array([2, 1, 1, 0, 0, 0, 0, 0, 3, 0, 1, 0])
CONTROL = np.array([*KEYS[:-1], -1])
TURN = np.arange(12) * 20.0
ESRF = "esrf-nxtomo-layout/PROCESSED_DATA/TestEwoksTomo/TestEwoksTomo_0010"


def write(path, arrays, **attributes):
    with h5py.File(path, "a") as file:
        for name, value in arrays.items():
            if isinstance(value, h5py.VirtualLayout):
                file.create_virtual_dataset(name, value)
            else:
                file[name] = value
            if name.rsplit("/")[-1] in attributes:
                file[name].attrs.update(attributes[name.rsplit("/")[-1]])
    return path


def nxtomo(path, data=FRAMES, entry="entry"):
    arrays = {
        "instrument/detector/data": data,
        "instrument/detector/image_key": KEYS,
        "instrument/detector/image_key_control": CONTROL,
        "instrument/detector/x_pixel_size": 6.5,
        "sample/x_pixel_size": 0.65,
        "sample/rotation_angle": TURN,
        "data/data": h5py.SoftLink(f"/{entry}/instrument/detector/data"),
    }
    arrays = {f"{entry}/{name}": value for name, value in arrays.items()}
    return write(path, arrays, rotation_angle={"units": "degree"}, x_pixel_size={"units": "µm"})


def virtual(file, name="frames"):
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    layout[:] = h5py.VirtualSource(file, name, FRAMES.shape)
    return layout


def test_dxchange(tmp_path):
    arrays = {"data": FRAMES, "data_white": FRAMES[:2], "data_dark": FRAMES[5], "theta": TURN}
    scan = fastel.load(write(tmp_path / "é s.h5", {f"exchange/{k}": v for k, v in arrays.items()}))
    assert scan.format == "DXchange"
    np.testing.assert_array_equal(scan.projections, FRAMES)
    np.testing.assert_array_equal(scan.flats, FRAMES[:2])
    np.testing.assert_array_equal(scan.darks, FRAMES[5:6])
    np.testing.assert_allclose(scan.angles, np.deg2rad(TURN))


def test_dxchange_in_sinogram_order_without_angles(tmp_path):
    arrays = {"exchange/data": FRAMES.swapaxes(0, 1)}
    scan = fastel.load(write(tmp_path / "a.h5", arrays, data={"axes": "y:theta:x"}))
    np.testing.assert_array_equal(scan.projections, FRAMES)
    np.testing.assert_allclose(scan.angles, np.arange(12) * np.pi / 12)
    assert "assumed" in scan.notes[0]


def test_nxtomo_sorts_its_frames_by_their_keys(tmp_path):
    scan = fastel.load(nxtomo(tmp_path / "a.nx"))
    np.testing.assert_array_equal(scan.projections, FRAMES[[3, 4, 5, 6, 7, 9]])
    np.testing.assert_array_equal(scan.flats, FRAMES[[1, 2, 10]])
    np.testing.assert_array_equal(scan.darks, FRAMES[:1])
    np.testing.assert_array_equal(scan.flat_views, [0, 0, 6])
    np.testing.assert_allclose(np.rad2deg(scan.angles), [60, 80, 100, 120, 140, 180])
    assert (scan.pixel_size, scan.unit) == (0.65, "um")


@pytest.mark.parametrize(
    "key",
    [
        np.s_[2],
        np.s_[-1, 1, 3],
        np.s_[::-2, 1:],
        np.s_[..., ::3],
        np.s_[[5, 0, 5], :, 2],
        np.s_[3:3],
    ],
)
def test_frames_index_as_arrays_do_also_in_another_process(tmp_path, key):
    frames = pickle.loads(pickle.dumps(fastel.load(nxtomo(tmp_path / "a.nx")).projections))
    np.testing.assert_array_equal(frames[key], FRAMES[CONTROL == 0][key], strict=True)


@pytest.mark.parametrize("link", [virtual, lambda file: h5py.ExternalLink(file, "frames")])
def test_frames_in_another_compressed_file(tmp_path, link):
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file.create_dataset("frames", data=FRAMES, chunks=(1, 3, 8), **hdf5plugin.Bitshuffle())
    path = nxtomo(tmp_path / "a.nx", link("raw.h5"))
    scan = fastel.load(path)
    np.testing.assert_array_equal(scan.projections, FRAMES[CONTROL == 0])
    assert tmp_path / "raw.h5" in scan.files
    (tmp_path / "raw.h5").unlink()
    with pytest.raises(ValueError, match=r"raw\.h5 .*is missing"):
        fastel.load(path)


@pytest.mark.parametrize("name", ["raw.h5", "virtual.h5"])
def test_a_fresh_process_imports_only_what_the_file_needs(tmp_path, name):
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file.create_dataset("frames", data=FRAMES, chunks=(1, 3, 8), **hdf5plugin.Bitshuffle())
    write(tmp_path / "virtual.h5", {"frames": virtual("raw.h5")})
    write(tmp_path / "plain.h5", {"frames": FRAMES})
    frames = pickle.dumps(fastel.load(tmp_path / name).projections)
    # A worker gets pickled frames, and reads them without having opened the scan.
    code = """
import pickle, sys, fastel
fastel.load(sys.argv[1]).projections[:]
assert not {"hdf5plugin", "imagecodecs", "numba", "scipy", "tifffile"} & set(sys.modules)
print(pickle.load(sys.stdin.buffer)[:].sum())
"""
    command = [sys.executable, "-c", code, tmp_path / "plain.h5"]
    assert int(subprocess.check_output(command, input=frames)) == FRAMES.sum()


@pytest.mark.parametrize(
    ("middle", "message"),
    [
        ({"frames": virtual("deep.h5")}, r"deep\.h5"),
        ({"frames": h5py.ExternalLink("deep.h5", "frames")}, r"deep\.h5"),
        ({"other": FRAMES}, "has no frames"),
        ({"frames": FRAMES[:5]}, "fewer frames"),
    ],
)
def test_sources_of_sources_are_checked(tmp_path, middle, message):
    write(tmp_path / "middle.h5", middle)
    with pytest.raises(ValueError, match=message):
        fastel.load(nxtomo(tmp_path / "a.nx", virtual("middle.h5")))


def test_a_dataset_that_was_never_written_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", FRAMES.shape, "u2")
    with pytest.raises(ValueError, match="no data were written"):
        fastel.load(tmp_path / "a.h5")


def test_several_entries_need_a_choice(tmp_path):
    path = nxtomo(nxtomo(tmp_path / "a.nx", entry="one"), FRAMES + 1, entry="two")
    with pytest.raises(ValueError, match=r"several.*--dataset"):
        fastel.load(path)
    scan = fastel.load(path, dataset="two/data/data")
    np.testing.assert_array_equal(scan.projections, FRAMES[CONTROL == 0] + 1)


def test_datasets_of_any_name(tmp_path):
    path = write(tmp_path / "a.h5", {"a/x": FRAMES, "b/open": FRAMES[:4], "motor": TURN})
    scan = fastel.load(path, dataset="/a/x", flats="b/open", angles="motor")
    np.testing.assert_array_equal(scan.flats, FRAMES[:4])
    np.testing.assert_allclose(scan.angles, np.deg2rad(TURN))
    with pytest.raises(ValueError, match=r"no dataset 'a/y'.*/a/x"):
        fastel.load(path, dataset="a/y")
    with pytest.raises(ValueError, match=r"flats.*does not fit"):
        fastel.load(path, dataset="a/x", flats="motor")


def test_esrf_files(real_data):
    scan = fastel.load(real_data / ESRF / "TestEwoksTomo_0010.nx")
    assert scan.projections.shape == (11, 16, 16)
    assert np.min(scan.projections) > 0
    np.testing.assert_allclose(np.rad2deg(scan.angles), np.arange(11) * -36, atol=1e-5)
    with pytest.raises(ValueError, match=r"RAW_DATA/.*TestEwoksTomo_0010\.h5 .*is missing"):
        fastel.load(real_data / ESRF / "projections/TestEwoksTomo_0010.nx")
