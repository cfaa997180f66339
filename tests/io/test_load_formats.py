import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import fastel

FRAMES = np.random.default_rng(0).integers(1, 30000, (12, 5, 8), dtype=np.uint16)
ANGLES = np.arange(12) * np.pi / 12


def mat73(path, **arrays):
    """MATLAB writes HDF5 after a text header, with the axes of each array reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def mrc(path, frames=FRAMES):
    with mrcfile.new(path, frames) as file:
        file.voxel_size = 13.5


def lzw(path):
    first, *rest = map(Image.fromarray, FRAMES)
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


def appended(path):
    for frame in FRAMES:
        tifffile.imwrite(path, frame, append=True)


WRITERS = {
    "plain.tif": lambda path: tifffile.imwrite(path, FRAMES),
    "big-endian.tif": lambda path: tifffile.imwrite(path, FRAMES, byteorder=">", bigtiff=True),
    "imagej.tif": lambda path: tifffile.imwrite(path, FRAMES, imagej=True, truncate=True),
    "deflate.tif": lambda path: tifffile.imwrite(path, FRAMES, compression="zlib"),
    "lzw.tif": lzw,
    "appended.tif": appended,
    "sinograms.tif": lambda path: tifffile.imwrite(path, FRAMES.swapaxes(0, 1)),
    "plain.npy": lambda path: np.save(path, FRAMES),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(FRAMES.astype(">u2"))),
    "named.npz": lambda path: np.savez_compressed(path, data=FRAMES, flat=FRAMES[0]),
    "struct.mat": lambda path: scipy.io.savemat(path, {"scan": {"proj": FRAMES}, "n": 8}),
    "new.mat": lambda path: mat73(path, counted=FRAMES),
    "tilts.mrc": mrc,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_frames(tmp_path, name):
    WRITERS[name](tmp_path / name)
    scan = fastel.load(tmp_path / name, angles=ANGLES)
    np.testing.assert_array_equal(scan.projections[:], FRAMES, strict=True)
    np.testing.assert_array_equal(scan.projections[1::4, 2], FRAMES[1::4, 2])


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept", [0.1, 0.6])
def test_a_truncated_file_is_refused_by_name(tmp_path, name, kept, capfd):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=name):
        fastel.load(path)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("text.h5", lambda path: path.write_text("hello"), "not in a format"),
        ("empty.tif", lambda path: path.touch(), "is empty"),
        ("list.npy", lambda path: np.save(path, ANGLES), "two or three axes"),
        ("complex.npy", lambda path: np.save(path, FRAMES * 1j), "not real numbers"),
        ("pickle.npy", lambda path: np.save(path, np.array([{}])), "cannot read"),
        ("two.npz", lambda path: np.savez(path, a=FRAMES, b=FRAMES), "several"),
        ("photo.png", lambda path: Image.new("RGB", (9, 9), "red").save(path), "colour"),
        ("photo.tif", lambda path: Image.new("RGB", (9, 9), "red").save(path), "colour"),
    ],
)
def test_foreign_files(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=message):
        fastel.load(tmp_path / name)


def test_png_keeps_its_16_bits(tmp_path):
    Image.fromarray(FRAMES[:, 0]).save(tmp_path / "a.png")
    np.testing.assert_array_equal(fastel.load(tmp_path / "a.png").projections, FRAMES[:, :1])


@pytest.mark.parametrize("save", [mat73, lambda path, **arrays: scipy.io.savemat(path, arrays)])
def test_matlab_sinogram_with_views_in_its_columns(tmp_path, save):
    save(tmp_path / "a.mat", sinoA=FRAMES[:, 0].T, anglesRad=ANGLES + 292)
    scan = fastel.load(tmp_path / "a.mat")
    np.testing.assert_array_equal(scan.projections, FRAMES[:, :1])
    np.testing.assert_allclose(scan.angles, ANGLES + 292)


def test_mrc_tilts_from_the_header_or_beside_it(tmp_path):
    tilts = np.arange(12) * 10.5 - 60
    mrc(tmp_path / "a.st")
    with mrcfile.open(tmp_path / "a.st", "r+") as file:
        file.set_extended_header(np.stack([tilts * 100, tilts], axis=1).astype("<i2"))
        file.header.exttyp = b"SERI"
    with open(tmp_path / "a.st", "r+b") as file:  # bytes for each section, and the flag of tilts
        file.seek(128)
        file.write(np.array([4, 1], "<i2").tobytes())
    scan = fastel.load(tmp_path / "a.st")
    np.testing.assert_array_equal(scan.projections, FRAMES)
    np.testing.assert_allclose(np.rad2deg(scan.angles), tilts)
    assert (scan.pixel_size, scan.unit) == (pytest.approx(1.35), "nm")
    np.savetxt(tmp_path / "a.tlt", tilts + 0.2)
    np.testing.assert_allclose(np.rad2deg(fastel.load(tmp_path / "a.st").angles), tilts + 0.2)


def test_mrc_tilts_from_a_fei_header(tmp_path):
    records = np.zeros(12, mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
    records["Metadata size"], records["Alpha tilt"] = records.itemsize, np.arange(12) * 5 - 30
    with mrcfile.new(tmp_path / "a.mrc", FRAMES) as file:
        file.set_extended_header(records)
        file.header.exttyp = b"FEI1"
    np.testing.assert_allclose(
        np.rad2deg(fastel.load(tmp_path / "a.mrc").angles)[[0, -1]], [-30, 25]
    )


def series(folder, pattern, frames=FRAMES, numbers=range(12)):
    folder.mkdir(exist_ok=True)
    for number, frame in zip(numbers, frames, strict=False):
        tifffile.imwrite(folder / pattern.format(number), frame)


@pytest.mark.parametrize("numbers", [range(12), np.arange(12) * 2.25 - 10])
def test_folders_are_read_in_natural_order(tmp_path, numbers):
    series(tmp_path, "dark_chocolate_{}.TIF", numbers=numbers)
    (tmp_path / "._dark_chocolate_1.TIF").write_text("left by macOS")
    scan = fastel.load(tmp_path)
    np.testing.assert_array_equal(scan.projections, FRAMES)
    assert scan.darks is None


@pytest.mark.parametrize(
    ("data", "flats", "darks", "given"),
    [(".", ".", ".", "."), ("p", ".", ".", "."), ("p", ".", ".", "p"), ("p", "ob", "dc", "p")],
)
def test_flats_darks_and_angles_beside_the_projections(tmp_path, data, flats, darks, given):
    series(tmp_path / data, "proj_{}.tif")
    series(tmp_path / flats, "flat{}.tif", FRAMES[:2])
    series(tmp_path / darks, "dark{}.tif", FRAMES[3:4])
    np.savetxt(tmp_path / "angles.txt", ANGLES)
    tifffile.imwrite(tmp_path / "result.tif", FRAMES[0])  # earlier outputs must not mislead
    series(tmp_path / "volume", "slice_{}.tif")
    (tmp_path / "volume/fastel.json").touch()
    scan = fastel.load(tmp_path / given)
    np.testing.assert_array_equal(scan.projections, FRAMES)
    np.testing.assert_array_equal(scan.flats, FRAMES[:2])
    np.testing.assert_array_equal(scan.darks, FRAMES[3:4])
    np.testing.assert_allclose(scan.angles, ANGLES)


def test_two_series_need_patterns(tmp_path):
    series(tmp_path, "a_{}.tif")
    series(tmp_path, "b_{}.tif", FRAMES[:3])
    with pytest.raises(ValueError, match="several series"):
        fastel.load(tmp_path)
    scan = fastel.load(tmp_path / "a_*.tif", flats=tmp_path / "b_*.tif")
    assert (len(scan.projections), len(scan.flats)) == (12, 3)


def test_faults_in_a_series_name_the_file(tmp_path):
    series(tmp_path, "a_{}.tif")
    (tmp_path / "a_4.tif").unlink()
    with pytest.raises(ValueError, match=r"missing between a_3\.tif and a_5\.tif"):
        fastel.load(tmp_path, angles="0:180")
    tifffile.imwrite(tmp_path / "a_4.tif", FRAMES[0, :3])
    with pytest.raises(ValueError, match=r"a_4\.tif has shape"):
        fastel.load(tmp_path)
