import subprocess
import sys

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

import fastel
from fastel._cli import main
from fastel._io.read.hdf5 import Dataset
from fastel._io.write.formats import store_for

ANGLES = np.arange(90) * np.pi / 90
CENTER = 34.3


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


@pytest.fixture
def clean(discs):
    return np.stack([discs(ANGLES, 64, CENTER, radius) for radius in (16, 18, 20, 22)])


@pytest.fixture
def truth(clean):
    return fastel.fbp(clean, fastel.ParallelBeam(ANGLES, 64, center=CENTER))


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch, clean):
    """A DXchange file with uneven pixels, a dead one, a zinger and a beam that fades."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    flat = rng.uniform(4e4, 6e4, (4, 64))
    flat[:, 20] = 0
    fading = np.linspace(0.9, 0.7, 90)[:, None, None]
    data = rng.poisson(flat * fading * np.exp(-clean.swapaxes(0, 1))) + 100
    data[30, :, 35] = 65535
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("exchange/data", data=data, dtype="u2", compression="gzip")
        file["exchange/data_white"] = flat[None] + 100
        file["exchange/data_dark"] = np.full((2, 4, 64), 100)
        file["exchange/theta"] = np.rad2deg(ANGLES)


def reconstruct(options, source="scan.h5"):
    assert main(["reconstruct", source, "-o", "out.npy", "--overwrite", *options.split()]) == 0
    return np.load("out.npy")


def test_a_raw_scan_needs_no_option(truth, capsys):
    assert main(["reconstruct", "scan.h5", "-o", "é out.tif", "--preview", "look.png"]) == 0
    stack = tifffile.imread("é out.tif")
    assert (stack.shape, stack.dtype) == ((4, 64, 64), np.float32)
    assert error(stack, truth) < 0.15
    assert "100%" in capsys.readouterr().err
    with Image.open("look.png") as picture:
        assert picture.width > picture.height


@pytest.mark.parametrize(
    "options",
    [
        "--method fbp --filter shepp-logan",
        "--method cgls --iterations 12",
        "--method lagged-diffusivity --alpha 0.1 --iterations 5 --penalty tikhonov",
        "--noise transmission --sharpness 1 --allow-negative --threads 1",
        "--penalty tv --axial 0.1 --view-step 2",
    ],
)
def test_methods_agree_in_scale(truth, options):
    assert error(reconstruct(options), truth) < 0.2


def test_a_slice_does_not_depend_on_the_others():
    whole = reconstruct("--method fbp")
    np.testing.assert_allclose(reconstruct("--method fbp --slices 1::2"), whole[1::2], atol=1e-6)
    np.testing.assert_allclose(reconstruct("--method fbp --slices -2"), whole[2], atol=1e-6)


def test_compressed_frames_are_not_decoded_again_for_each_chunk(clean, monkeypatch):
    frames = np.exp(-np.repeat(clean, 50, axis=0)).swapaxes(0, 1).astype("f4")
    with h5py.File("tall.h5", "w") as file:
        file.create_dataset("exchange/data", data=frames, chunks=(1, 200, 64), compression="lzf")
        file["exchange/data"].attrs["axes"] = "theta:y:x"
    decoded, read = [], Dataset.read

    def counted(self, box):
        decoded.extend(range(90)[box[0]])
        return read(self, box)

    monkeypatch.setattr(Dataset, "read", counted)
    volume = reconstruct("--method fbp --no-endpoint --memory 12MB", "tall.h5")
    assert np.bincount(decoded).max() == 2  # once for the sample rows, and once for the work
    single = reconstruct("--method fbp --no-endpoint --slices 170", "tall.h5")
    np.testing.assert_allclose(volume[170], single, atol=1e-6)


def test_abbreviations_keep_their_meaning():
    short = reconstruct(f"--meth fbp --cent={CENTER} --view 2 --str 0")
    spelt = reconstruct(f"--method fbp --center {CENTER} --view-step 2 --stripes 0")
    np.testing.assert_array_equal(short, spelt)


def test_binning_keeps_the_place_and_the_scale(truth):
    image = reconstruct(f"--method fbp --bin 2 --center {CENTER} --pixel-size 0.5")
    assert error(image / 2, truth.reshape(2, 2, 32, 2, 32, 2).mean(axis=(1, 3, 5))) < 0.12


def test_the_output_records_what_was_done():
    main(["reconstruct", "scan.h5", "-o", "a.h5", "--method=fbp", "--pixel-size=6.5", "--unit=um"])
    header = store_for("a.h5").header()
    assert (header["pixel_size"], header["unit"], header["format_version"]) == (6.5, "um", 1)
    assert header["metadata"]["center"] == pytest.approx(CENTER, abs=0.15)


@pytest.mark.parametrize("logged", [False, True])
def test_an_offset_axis_gives_the_whole_field(discs, logged):
    angles = np.arange(180) * np.pi / 90 - np.pi
    half = discs(angles, 64, 55.4, 48)
    np.save("half.npy", half if logged else 1000 * np.exp(-half))
    image = reconstruct("--method fbp --angles -180:180", "half.npy")
    assert image.shape == (112, 112)
    assert error(image, fastel.fbp(discs(angles, 112, radius=48), angles)) < 0.15


def test_a_dropped_frame_is_left_out(truth, capsys):
    with h5py.File("scan.h5", "a") as file:
        file["exchange/data"][17] = 0
    assert error(reconstruct("--method fbp"), truth) < 0.12
    assert "1 blank views" in capsys.readouterr().out


@pytest.mark.parametrize("options", ["", "--method mlem --iterations 30", "--method fbp"])
def test_emission_with_gaps_randoms_and_uneven_bins(options):
    rng = np.random.default_rng(0)
    t = 40 * np.sin((np.arange(80) - 40) / 40)
    chords = 2 * np.sqrt(np.maximum(20**2 - (t - 6 * np.cos(ANGLES)[:, None]) ** 2, 0))
    valid = np.add.outer(np.arange(90), np.arange(80)) % 7 > 0
    prompts, delayeds = (rng.poisson(mean * valid) for mean in (30 * chords + 200, 200))
    np.savez("pet", prompts=prompts, delayeds=delayeds, valid=valid, radial_mm=t, theta=ANGLES)
    image = reconstruct(options, "pet.npz")
    x = np.arange(len(image)) - (len(image) - 1) / 2
    radius = np.hypot(x - 6, x[:, None])
    assert image[radius < 17].mean() == pytest.approx(30, rel=0.02)
    assert image[radius < 17].std() < 3
    assert abs(image[(radius > 23) & (radius < 27)].mean()) < 0.5


def test_info_tells_what_it_found_and_what_it_needs(clean, capsys):
    assert main(["info", "scan.h5"]) == 0
    lines = dict(line.split(None, 1) for line in capsys.readouterr().out.splitlines())
    assert lines["projections"].startswith("90 views of 4 x 64")
    assert float(lines["center"]) == pytest.approx(CENTER, abs=0.15)
    np.save("bare.npy", clean[0])
    assert main(["info", "bare.npy"]) == 0
    assert "--angles" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("absent.h5 -o a.tif", "absent.h5 does not exist"),
        ("old.tif -o a.tif", "not in a format"),
        ("scan.h5 -o a.tif --dataset tomo", "no dataset 'tomo'"),
        ("scan.h5 -o a.tif --angles old.tif", "3 angles"),
        ("scan.h5 -o a.tif --angles 0:180:2", "START:STOP"),
        ("scan.h5 -o a.tif --flats exchange/data_dark", "no brighter"),
        ("scan.h5 -o old.tif", "--overwrite"),
        ("scan.h5 -o scan.h5 --overwrite", "replace the input"),
        ("scan.h5 -o nowhere/a.tif", "no folder"),
        ("scan.h5 -o a.tif --preview nowhere/a.png", "preview"),
        ("scan.h5 -o a.tif --slices 9:12", "rows 0 to 3"),
        ("scan.h5 -o a.tif --center 70", "off the detector"),
        ("scan.h5 -o a.tif --source-origin 70", "--origin-detector"),
        ("scan.h5 -o a.tif --source-origin 9 --origin-detector 9 --pixel-size 50", "same unit"),
        ("scan.h5 -o a.tif --method fbp --alpha 3", "--alpha applies"),
        ("scan.h5 -o a.tif --noise poisson", "--noise transmission"),
        ("scan.h5 -o a.tif --memory lots", "lots"),
        ("scan.h5 -o a.tif --bin 0", "above zero"),
    ],
)
def test_a_fault_gets_one_line_and_leaves_nothing(tmp_path, capsys, words, cause):
    (tmp_path / "old.tif").write_text("0\n60\n120\n")
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(["reconstruct", *words.split()]))
    assert stop.value.code
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line
    assert sorted(path.name for path in tmp_path.iterdir()) == ["old.tif", "scan.h5"]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "fastel", "reconstruct", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "examples:" in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert not imported & {"numba", "scipy", "h5py", "matplotlib"}
