"""From the files of SPECT and PET to activity, on phantoms whose counts come from a finer grid."""

import dataclasses
import functools

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from scipy.special import kl_div

import fastel
from fastel._cli import main
from fastel._io import LazyFrames, Window
from fastel._pipeline.job import Job
from fastel._pipeline.options import Options
from fastel.preprocess._attenuation import outline

SIZE, SLICES, VIEWS, PIXEL, RADIUS, BLUR = 40, 8, 32, 8.0, 200.0, (0.0157, 1.6)
ANGLES = -np.linspace(0, 2 * np.pi, VIEWS, endpoint=False)
OSEM = {"method": "mlem", "subsets": 4, "iterations": 6}
HEADER = f"""!INTERFILE :=
!imaging modality := nucmed
patient name := Quillfeather
name of data file := views.s
!type of data := Tomographic
imagedata byte order := LITTLEENDIAN
!number format := float
!number of bytes per pixel := 4
!matrix size [1] := {SIZE}
!matrix size [2] := {SLICES}
!scaling factor (mm/pixel) [1] := {PIXEL}
!scaling factor (mm/pixel) [2] := {PIXEL}
!number of projections := {VIEWS}
!extent of rotation := 360
!direction of rotation := CW
start angle := 180
orbit := circular
radius := {RADIUS}
!END OF INTERFILE :=
"""

X = (np.arange(2 * SIZE) - SIZE + 0.5) * PIXEL / 2
BODY = np.broadcast_to(np.hypot(X / 130, X[:, None] / 100) < 1, (2 * SLICES, 2 * SIZE, 2 * SIZE))
LUNG = np.hypot(X + 55, X[:, None] + 25) < 45
ACTIVITY = BODY * (1 + 6.0 * (np.hypot(X - 60, X[:, None] - 35) < 22))
MAPS = {"air": None, "water": 0.0154 * BODY, "lung": 0.0154 * BODY * (1 - 0.7 * LUNG)}


def coarse(volume):
    return volume.reshape(SLICES, 2, SIZE, 2, SIZE, 2).mean(axis=(1, 3, 5))


@functools.cache
def middle_row(medium):
    A = fastel.SpectProjector(ANGLES, BODY.shape, PIXEL / 2, MAPS[medium], RADIUS, BLUR)
    return A.forward(ACTIVITY)[SLICES].reshape(VIEWS, 1, SIZE, 2).mean(axis=3)


def spect(folder, medium, scatter=0.0):
    """The scan of a body that goes on beyond both ends of the detector."""
    counts = np.random.default_rng(0).poisson(middle_row(medium) + scatter, (VIEWS, SLICES, SIZE))
    counts.astype("<f4").tofile(folder / "views.s")
    (folder / "Quillfeather.hs").write_text(HEADER)
    return fastel.load(folder / "Quillfeather.hs")


def total(done):
    return np.sum(done.image) / coarse(ACTIVITY).sum()


@pytest.mark.filterwarnings("error")
def test_a_header_leads_to_the_activity_and_keeps_the_patient_out(tmp_path, capsys):
    spect(tmp_path, "water")
    assert main(["reconstruct", str(tmp_path / "Quillfeather.hs"), "-o", f"{tmp_path}/a.h5"]) == 0
    image = fastel.open_volume(tmp_path / "a.h5")[...]
    np.testing.assert_allclose(image.sum(axis=(1, 2)), coarse(ACTIVITY)[0].sum(), rtol=0.03)
    assert fastel.simulate.rmse(image, coarse(ACTIVITY)) < 0.2
    lines = dict(line.split(None, 1) for line in capsys.readouterr().out.splitlines())
    assert 0.6 < float(lines["deviance"].split()[0]) < 1.2  # the image fits some of the noise
    assert b"Quillfeather" not in (tmp_path / "a.h5").read_bytes()


@pytest.mark.parametrize("remedy", [{"rotation": "reversed"}, {"reverse_bins": True}])
def test_the_wrong_side_is_warned_of_and_can_be_put_right(tmp_path, remedy):
    scan = spect(tmp_path, "water")
    wrong = dataclasses.replace(scan, angles=-scan.angles)
    with pytest.raises(ValueError, match="wrong side"):
        fastel.reconstruct_scan(wrong, strict=True)
    done = fastel.reconstruct_scan(wrong, strict=True, **remedy, **OSEM)
    assert total(done) == pytest.approx(1, abs=0.03)


def test_guesses_that_the_counts_refute_are_dropped(tmp_path):
    done = fastel.reconstruct_scan(spect(tmp_path, "air"), strict=True, **OSEM)
    assert "show no attenuation" in str(done.report)
    assert total(done) == pytest.approx(1, abs=0.02)


def test_a_map_is_resampled_brought_to_the_scans_unit_and_checked(tmp_path):
    mu = MAPS["lung"]
    scan, path = spect(tmp_path, "lung"), tmp_path / "map.tif"
    sizes = {"resolution": (2 / PIXEL,) * 2, "metadata": {"spacing": PIXEL / 2, "unit": "mm"}}
    sizes["metadata"]["axes"] = "ZYX"
    tifffile.imwrite(path, np.float32(10 * mu), imagej=True, **sizes)
    done = fastel.reconstruct_scan(scan, attenuation=path, strict=True, **OSEM)
    assert "per cm" in str(done.report)
    assert total(done) == pytest.approx(1, abs=0.02)
    with pytest.raises(ValueError, match="better mirrored left to right"):
        fastel.reconstruct_scan(scan, attenuation=coarse(mu)[..., ::-1], strict=True)
    with pytest.raises(ValueError, match="input"):
        fastel.reconstruct_scan(scan, path, attenuation=path, overwrite=True)


@pytest.mark.parametrize("sides", [{(119, 126): 15, (154, 161): 5}, {(112, 126): 40}])
def test_side_windows_give_the_scatter(tmp_path, sides):
    scan, rng = spect(tmp_path, "water", scatter=40.0), np.random.default_rng(1)
    windows = [Window(scan.projections, ((126, 154),))]
    for limits, mean in (sides | {(220, 270): 500}).items():
        frames = LazyFrames.of(rng.poisson(mean, scan.projections.shape))
        windows.append(Window(frames, (limits,)))
    scan = dataclasses.replace(scan, setup=dataclasses.replace(scan.setup, windows=tuple(windows)))
    options = {"attenuation": coarse(MAPS["water"]), **OSEM}
    assert total(fastel.reconstruct_scan(scan, **options)) == pytest.approx(1, abs=0.03)
    assert total(fastel.reconstruct_scan(scan, no_scatter=True, **options)) > 1.2


@pytest.mark.parametrize(
    "options", [{"slices": 3}, {"slices": "1:7:2"}, {"bin": 2, "view_step": 2}, {"size": 36}]
)
@pytest.mark.filterwarnings("ignore:the image does not explain")  # 16 mm pixels are too coarse
def test_parts_of_a_scan_keep_its_level(tmp_path, options):
    image = fastel.reconstruct_scan(spect(tmp_path, "water"), **options, **OSEM).image
    expected = coarse(ACTIVITY)[0].sum() / options.get("bin", 1) ** 2
    np.testing.assert_allclose(image.sum(axis=(-2, -1)), expected, rtol=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"attenuation": 0.15}, "must be per mm"),
        ({"attenuation": "-1"}, "must not be negative"),
        ({"attenuation": np.full((3, 5, 5), 0.015)}, "on the image's grid"),
        ({"attenuation": np.full((SIZE, SIZE), 1500)}, "linear coefficients"),
        ({"radius": (200, 210)}, "each of 32 views"),
        ({"radius": 20, "strict": True}, "inside the body"),
        ({"blur": (1.6,)}, "a pair"),
        ({"align": True}, "applies only to transmission"),
    ],
)
def test_bad_options_are_named(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        fastel.reconstruct_scan(spect(tmp_path, "air"), **options)


@pytest.mark.parametrize("method", [OSEM, {"method": "fbp"}])
def test_pet_is_corrected_by_a_map_or_by_its_outline(tmp_path, method):
    angles = np.linspace(0, np.pi, 60, endpoint=False)
    fine = fastel.Projector(fastel.ParallelBeam(angles, 2 * SIZE, PIXEL / 2))

    def run(mu, attenuation):
        mean = 3 * fine.forward(ACTIVITY[0]) * np.exp(-fine.forward(mu))
        prompts = np.random.default_rng(0).poisson(mean.reshape(60, SIZE, 2).mean(axis=2))
        np.savez(tmp_path / "pet", prompts=prompts, theta=angles)
        options = {"pixel_size": PIXEL, "center": (SIZE - 1) / 2, "strict": True, **method}
        done = fastel.reconstruct_scan(tmp_path / "pet.npz", attenuation=attenuation, **options)
        return done.image.sum() / (3 * coarse(ACTIVITY)[0].sum())

    mu = 0.0096 * BODY * (1 - 0.7 * LUNG)
    assert run(mu[0], coarse(mu)[0]) == pytest.approx(1, abs=0.02)
    assert run(0.0096 * BODY[0], 0.0096) == pytest.approx(1, abs=0.08)
    with pytest.raises(ValueError, match="better mirrored top to bottom"):
        run(mu[0], coarse(mu)[0, ::-1])


def test_an_outline_spans_a_cold_section_and_leaves_out_specks():
    x = np.arange(64) - 31.5
    disc = np.broadcast_to(np.hypot(x - 3, x[:, None]) < 18, (40, 64, 64))
    image = disc * (np.abs(np.arange(40) - 20) > 8)[:, None, None] * 1.0
    image[20, 32, 4] = 200
    np.testing.assert_allclose(outline(image).sum(axis=(1, 2)), disc[0].sum(), rtol=0.04)


def test_the_hot_rods_are_explained_and_round(real_data):
    options = Options.of({"slices": "44:56", "strict": True, **OSEM, "subsets": 10})
    job = Job.of(real_data / "spect-rods/input.hs", None, options)
    image, model = job.run(), job.prepared
    mean = (model.factors * model.projector.forward(image)).sum(axis=0)
    counts, slab = job.scan.projections[:, 44:56].sum(axis=1), image.sum(axis=0)
    assert 2 * kl_div(counts, mean)[:, 36:92].mean() < 1.3
    assert job.report.measured["deviance"] < 1.3

    rods, _ = ndimage.label(slab > np.quantile(slab, 0.995) / 2)
    for label in np.argsort(np.bincount(rods.ravel())[1:])[-3:] + 1:
        short, long = np.linalg.eigvalsh(np.cov(np.nonzero(rods == label)))
        assert np.sqrt(long / short) < 1.15
