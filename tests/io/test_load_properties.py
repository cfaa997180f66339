"""A known scan, written in many layouts, names, orders, types and codecs, is read exactly."""

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import fastel

TYPES = ["u1", "u2", "i2", "u4", "i4", "f4", "f8"]
CODECS = [None, "lzw", "zlib", "zstd", "lzma", "packbits"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def known_scan(rng, dtype):
    """Views of a rod that circles the axis, with flats and darks. All sizes differ."""
    views, rows, columns = rng.integers([13, 5, 24], [20, 9, 40])
    degrees = np.linspace(-80, 80, views).round(2)
    place = np.linspace(-1, 1, columns) - 0.6 * np.sin(np.deg2rad(degrees))[:, None, None]

    def noisy(level, count):
        return (level + rng.uniform(0, 4, (count, rows, columns))).astype(dtype)

    return degrees, noisy(220 - 150 * np.exp(-20 * place**2), views), noisy(220, 3), noisy(5, 2)


def write_tiff(rng, path, frames):
    codec = pick(rng, CODECS)
    options = {"compression": codec, "photometric": "minisblack", "metadata": pick(rng, [None, {}])}
    options["predictor"] = codec in ("lzw", "zlib") and bool(rng.integers(2))
    options |= pick(rng, [{}, {"rowsperstrip": 2}, {"tile": (16, 16)}])
    with tifffile.TiffWriter(path, byteorder=pick(rng, "<>"), bigtiff=rng.random() < 0.3) as file:
        if rng.random() < 0.2:
            file.write(np.zeros((2, 3, 3), "u1"), subfiletype=1, photometric="rgb", metadata=None)
        file.write(frames, **options)


def write_fits(rng, path, frames):
    fits = pytest.importorskip("astropy.io.fits")
    first = [fits.PrimaryHDU(), fits.ImageHDU(frames)]
    fits.HDUList(pick(rng, [[fits.PrimaryHDU(frames)], first])).writeto(path)


def write_edf(rng, path, frames):
    edf = pytest.importorskip("fabio.edfimage")
    first, *rest = frames.reshape(-1, *frames.shape[-2:])
    image = edf.EdfImage(data=first)
    for frame in rest:
        image.append_frame(data=frame)
    image.write(str(path))


def write_png(rng, path, frame):
    Image.fromarray(frame).save(path)


IMAGES = {".tif": write_tiff, ".TIFF": write_tiff, ".fits": write_fits, ".edf": write_edf}
NUMBERS = [
    lambda i, a: f"_{i}",
    lambda i, a: f"{i + 995:04d}",
    lambda i, a: f"-{i + 1}",
    lambda i, a: f" ({i + 1})",
    lambda i, a: f"1.{i}",
    lambda i, a: f"_{a:g}",
    lambda i, a: f"{a:+.2f}deg",
    lambda i, a: f"-{a:.0f}",
    lambda i, a: f"_{a:.1f}".replace("-", "m").replace(".", "p"),
    lambda i, a: f"_{a * 7 % 180:g}_{i:03d}",
    lambda i, a: f"_{i}_{1000 - 7 * i + i * i % 5}ms",
    lambda i, a: f"_2024-03-0{1 + i // 9}_{i % 9}",
]
SAMPLES = ["proj", "white_oak", "dark_chocolate", "Zahn ä", "sample7_tomo", "reference_bone", "p"]
FLATS = ["flat", "Flat_Field", "OpenBeam", "open beam", "ob", "white_ref", "bak", "BG", "FF_after"]
DARKS = ["dark", "DarkField", "dark_ref", "drk", "DF_BEFORE", "dc", "dark current"]


@pytest.mark.parametrize("seed", range(60))
def test_folders(tmp_path, seed):
    rng = np.random.default_rng(seed)
    dtype, suffix = pick(rng, TYPES), pick(rng, [*IMAGES, ".tif"])
    write = IMAGES[suffix]
    if dtype in ("u1", "u2") and rng.random() < 0.4:
        suffix, write = ".png", write_png
    degrees, views, flats, darks = known_scan(rng, dtype)
    sample, number = pick(rng, SAMPLES), pick(rng, NUMBERS)
    inner = tmp_path / pick(rng, ["", "", "projections", sample])
    inner.mkdir(exist_ok=True)
    for at in rng.permutation(len(views)):
        write(rng, inner / f"{sample}{number(at, degrees[at])}{suffix}", views[at])
    layout = pick(rng, ["{}_", f"{sample}_{{}}_", "{}/img_", "{0}/{0}", "calibration/{}-"])
    for name, frames in ((pick(rng, FLATS), flats), (pick(rng, DARKS), darks)):
        for at, frame in enumerate(frames):
            path = tmp_path / f"{layout.format(name)}{at + 9}{suffix}"
            path.parent.mkdir(exist_ok=True)
            write(rng, path, frame)
    np.savetxt(tmp_path / pick(rng, ["angles.txt", "Theta.CSV", "series.TLT"]), degrees)
    scan = fastel.load(pick(rng, [tmp_path, inner, inner / f"{sample}*{suffix}"]))
    np.testing.assert_array_equal(scan.projections[:], views, strict=True)
    np.testing.assert_array_equal(scan.flats[:], flats, strict=True)
    np.testing.assert_array_equal(scan.darks[:], darks, strict=True)
    np.testing.assert_allclose(np.rad2deg(scan.angles), degrees, atol=1e-9)
    np.testing.assert_array_equal(scan.projections[1::3, 2, ::-2], views[1::3, 2, ::-2])


@pytest.mark.parametrize("seed", range(24))
def test_stacks_whole_split_or_cut_short(tmp_path, seed):
    rng = np.random.default_rng(seed)
    degrees, views, _, _ = known_scan(rng, pick(rng, TYPES))
    suffix = pick(rng, list(IMAGES))
    tail = pick(rng, ["_{}", "@{:04d}", "_X{}"])
    paths = [tmp_path / f"scan{tail.format(n) * (n > 0)}{suffix}" for n in range(seed % 3 + 1)]
    for path, part in zip(paths, np.array_split(views, len(paths)), strict=True):
        IMAGES[suffix](rng, path, part)
    given = tmp_path if len(paths) > 1 else paths[0]
    frames = fastel.load(given, angles=np.deg2rad(degrees)).projections
    np.testing.assert_array_equal(frames[:], views, strict=True)
    np.testing.assert_array_equal(frames[2::2, 1:, 3], views[2::2, 1:, 3])
    paths[-1].write_bytes(paths[-1].read_bytes()[: paths[-1].stat().st_size // 3])
    with pytest.raises(ValueError, match=f"{paths[-1].name}|angles"):
        fastel.load(given, angles=np.deg2rad(degrees))


@pytest.mark.parametrize("seed", range(24))
def test_files_of_named_arrays(tmp_path, seed):
    rng = np.random.default_rng(seed)
    dtype = pick(rng, TYPES)
    degrees, views, flats, darks = known_scan(rng, dtype)
    kind = pick(rng, ["h5", "npz", "mat"])
    order = pick(rng, [(0, 1, 2), (1, 0, 2)])
    name, angles = pick(
        rng,
        [("theta", degrees), ("angles_rad", np.deg2rad(degrees)), ("tilt_deg", degrees)],
    )
    arrays = {
        pick(rng, ["data", "projections", "anything"]): views.transpose(order),
        pick(rng, ["flats", "data_white", "open_beam", "bak", "BG"]): flats.transpose(order),
        pick(rng, ["darks", "dark_field", "drk"]): darks.transpose(order),
        name: angles,
        "exposure": np.ones(len(views)),
    }
    path = tmp_path / "scan.any"
    if kind == "h5":
        with h5py.File(path, "w") as file:
            for key, values in arrays.items():
                stored = values.astype(values.dtype.newbyteorder(pick(rng, "<>")))
                file.create_dataset(f"a/b/{key}", data=stored, compression=pick(rng, [None, "lzf"]))
            file["a/log/data"] = h5py.ExternalLink("absent.h5", "data")
    else:
        with path.open("wb") as file:
            np.savez(file, **arrays) if kind == "npz" else scipy.io.savemat(file, {"s": arrays})
    scan = fastel.load(path)
    np.testing.assert_array_equal(scan.projections[:], views, strict=True)
    np.testing.assert_array_equal(scan.flats[:], flats, strict=True)
    np.testing.assert_array_equal(scan.darks[:], darks, strict=True)
    np.testing.assert_allclose(np.rad2deg(scan.angles), degrees, atol=1e-9)


@pytest.mark.parametrize("dtype", ["i1", "i2", "u2", "f2", "f4", ">i2", ">f4"])
def test_mrc_modes(tmp_path, dtype):
    views = np.random.default_rng(0).integers(-100 * ("u" not in dtype), 100, (5, 4, 6))
    mrcfile.write(tmp_path / "a.mrc", views.astype(dtype))
    np.testing.assert_array_equal(fastel.load(tmp_path / "a.mrc").projections, views)
