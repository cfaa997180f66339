import dataclasses
import warnings

import numpy as np
import pytest
import tifffile

import fastel
from fastel._cli import main
from fastel._io.write.formats import store_for
from fastel.preprocess._consistency import Cause, SinogramFit

SHAPE, SIZE, PITCH, DISTANCES = (44, 56), 9.0, 0.8, (70.0, 70.0)
LENGTHS = {"pixel_size": PITCH, "source_origin": DISTANCES[0], "origin_detector": DISTANCES[1]}
Store = type(store_for("a.npy"))
FULL_TURN = np.deg2rad(np.arange(0, 360, 4.0))


@pytest.fixture
def saved(ellipsoids, tmp_path):
    """Store line integrals whose true angles may be the stored ones negated."""

    def save(angles=FULL_TURN, sense=1, shape=SHAPE, **axis):
        data = ellipsoids.project(sense * angles, shape, DISTANCES, PITCH, SIZE, **axis)
        data += np.random.default_rng(0).normal(0, 0.003, data.shape)
        np.savez(tmp_path / "scan.npz", sinogram=data.swapaxes(0, 1), angles=angles)
        return tmp_path / "scan.npz"

    return save


def error(ellipsoids, image, center_row=(SHAPE[0] - 1) / 2, voxel=PITCH / 2):
    """Relative to the truth, where slice k lies at the height of detector row k."""
    image = np.asarray(image)
    depth = round(2 * max(center_row, len(image) - 1 - center_row) + 1)
    truth = ellipsoids.sample((depth, *image.shape[1:]), voxel, SIZE)
    truth = truth[: len(image)] if center_row > len(image) / 2 else truth[-len(image) :]
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("span", "sense", "shape", "center", "degrees"),
    [
        (360, 1, SHAPE, 27.5, 0),
        (360, -1, SHAPE, 29.8, 2.0),
        (204, -1, SHAPE, 25.9, 0),  # a short scan
        (360, 1, (44, 36), 27.2, 0),  # an offset detector
    ],
)
def test_the_geometry_is_found_and_reported(ellipsoids, saved, span, sense, shape, center, degrees):
    angles = np.deg2rad(np.arange(0, span, 4.0))
    path = saved(angles, sense, shape, center=center, roll=np.deg2rad(degrees))
    done = fastel.reconstruct_scan(path, cone=True, method="fbp", **LENGTHS)
    found = done.report.measured
    assert (found["sense"], found["center"]) == (sense, pytest.approx(center, abs=0.15))
    assert found["roll"] == pytest.approx(degrees, abs=0.5)
    assert any("rotation is reversed" in line for line in done.report.mended) == (sense < 0)
    assert not done.report.doubted
    assert error(ellipsoids, done.image) < 0.25


def test_the_geometry_outlasts_two_rounds_of_stray_views(saved, monkeypatch):
    path = saved(center=29.8, roll=np.deg2rad(2))
    options = {"cone": True, "method": "fbp", "roll": 2, **LENGTHS}
    told = fastel.reconstruct_scan(path, skip_views=[40, 41], **options)

    def one_stray(fit):
        views = len(fit.by_view)
        return Cause("strays", 0, strays=np.arange(views) == 40) if views > 88 else None

    monkeypatch.setattr(SinogramFit, "cause", one_stray)
    found = fastel.reconstruct_scan(path, **options)
    assert [line[-4:] for line in found.report.mended] == [": 40", ": 41"]
    assert np.linalg.norm(found.image - told.image) < 0.01 * np.linalg.norm(told.image)


def test_the_default_method_beats_fdk_on_few_views(ellipsoids, saved):
    options = {"cone": True, "view_step": 6, "bin": 2, **LENGTHS}
    path = saved(sense=-1)
    default, fdk = (fastel.reconstruct_scan(path, method=one, **options) for one in ("auto", "fbp"))
    errors = [error(ellipsoids, done.image, 10.5, PITCH) for done in (default, fdk)]
    assert errors[0] < 0.85 * errors[1]


def test_some_slices_are_those_of_the_whole(saved):
    path, options = saved(center_row=25.0), {"cone": True, "method": "fbp", "center_row": 25}
    whole = fastel.reconstruct_scan(path, **options, **LENGTHS).image
    for rows in (slice(3, 9), 30):
        part = fastel.reconstruct_scan(path, slices=rows, **options, **LENGTHS).image
        np.testing.assert_allclose(part, whole[rows], atol=1e-5)


def test_a_run_resumes_with_another_budget_and_equals_one_piece(saved, tmp_path, monkeypatch):
    path, options = saved(sense=-1, roll=0.02), {"cone": True, "method": "fbp", **LENGTHS}
    whole, write = fastel.reconstruct_scan(path, **options).image, Store.write

    def interrupt(self, start, slices):
        if start:
            raise KeyboardInterrupt
        write(self, start, slices)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "write", interrupt)
        fastel.reconstruct_scan(path, tmp_path / "a.npy", memory="4.5MB", **options)
    done = fastel.reconstruct_scan(path, tmp_path / "a.npy", **options)
    assert "resumed" in done.report.facts
    np.testing.assert_allclose(done.image, whole, atol=1e-5)


def test_views_that_jitter_are_aligned(ellipsoids, tmp_path):
    shifts = np.random.default_rng(0).normal(0, 0.7, len(FULL_TURN))
    views = [
        ellipsoids.project([angle], SHAPE, DISTANCES, PITCH, SIZE, 27.5 + shift)[:, 0]
        for angle, shift in zip(FULL_TURN, shifts, strict=True)
    ]
    np.savez(tmp_path / "a.npz", sinogram=views, angles=FULL_TURN)
    done = fastel.reconstruct_scan(
        tmp_path / "a.npz", cone=True, method="fbp", align=True, **LENGTHS
    )
    # A shift of the whole object cannot be told from one of the views.
    circle = np.stack([np.ones(len(shifts)), np.cos(FULL_TURN), np.sin(FULL_TURN)], axis=1)
    left = done.report.measured["shifts"] - shifts
    assert np.std(left - circle @ np.linalg.lstsq(circle, left, rcond=None)[0]) < 0.2


def test_oblong_pixels_give_oblong_voxels(ellipsoids, tmp_path):
    data = ellipsoids.project(FULL_TURN, (22, 56), DISTANCES, (2 * PITCH, PITCH), SIZE, roll=0.04)
    np.savez(tmp_path / "a.npz", sinogram=data.swapaxes(0, 1), angles=FULL_TURN)
    scan = fastel.load(tmp_path / "a.npz")
    setup = dataclasses.replace(scan.setup, distances=DISTANCES, cone=True, row_pitch=2 * PITCH)
    scan = dataclasses.replace(scan, pixel_size=PITCH, unit="mm", setup=setup)
    done = fastel.reconstruct_scan(scan, tmp_path / "a.h5", method="fbp")
    assert done.report.measured["roll"] == pytest.approx(np.rad2deg(0.04), abs=0.5)
    assert done.image.header["slice_spacing"] == 2 * done.image.header["pixel_size"] == PITCH
    assert error(ellipsoids, done.image, 10.5, (PITCH, PITCH / 2, PITCH / 2)) < 0.25


def test_what_is_given_holds_but_is_doubted_if_the_data_disagree(saved):
    given = {"center": 25.0, "center_row": 20.0, "roll": 0.5, "rotation": "reversed"}
    with pytest.warns(UserWarning) as doubts:
        done = fastel.reconstruct_scan(saved(sense=-1), cone=True, method="fbp", **given, **LENGTHS)
    assert any("the data show the axis at 27." in str(doubt.message) for doubt in doubts)
    found = [done.report.measured[name] for name in ("center", "center_row", "roll", "sense")]
    assert found == [25, 20, 0.5, -1]


def test_fans_warn_where_the_cone_is_too_wide(saved):
    path = saved()
    with pytest.warns(UserWarning, match=r"flat fan.*cone=True"):
        fastel.reconstruct_scan(path, method="fbp", **LENGTHS)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fastel.reconstruct_scan(path, method="fbp", slices=22, **LENGTHS)
        fastel.reconstruct_scan(path, method="fbp", cone=False, **LENGTHS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs source_origin= and origin_detector="),
        (LENGTHS | {"slices": slice(0, 20, 2)}, "takes no step"),
        (LENGTHS | {"center_row": 500}, "far off the detector"),
        (LENGTHS | {"data": "emission"}, "for transmission"),
        (LENGTHS | {"pixel_size": 800}, "same unit"),
        (LENGTHS | {"method": "cgls", "memory": "2MB"}, "cannot be split"),
    ],
)
def test_refusals(saved, options, message):
    with pytest.raises(ValueError, match=message):
        fastel.reconstruct_scan(saved(), cone=True, **options)


def test_data_that_show_no_axis_are_doubted(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.01, (90, 12, 40))
    np.savez(tmp_path / "a.npz", sinogram=noise, angles=FULL_TURN)
    with pytest.warns(UserWarning, match="do not show the axis"):
        fastel.reconstruct_scan(
            tmp_path / "a.npz", cone=True, method="fbp", data="attenuation", **LENGTHS
        )


NIKON = """[XTekCT]
Name=scan
InputSeparator=_
SrcToObject=70
SrcToDetector=140
DetectorPixelsX=56
DetectorPixelsY=44
DetectorPixelSizeX=0.8
DetectorPixelSizeY=0.8
ObjectOffsetX=0.9
WhiteLevel=60000
Projections=90
InitialAngle=0
AngularStep=4
Units=mm
"""
SKYSCAN = """[System]
Scanner=SkyScan1272
Camera Pixel Size (um)=400
[Acquisition]
Filename Prefix=scan_
Filename Index Length=4
Number Of Files=  52
Number Of Rows= 44
Number Of Columns= 56
Camera binning=2x2
Optical Axis (line)=  26
Camera to Source (mm)=140
Object to Source (mm)=70
Image Pixel Size (um)=400
Depth (bits)=16
Reference Intensity=60000
Rotation Step (deg)=4
Use 360 Rotation=NO
Flat Field Correction=ON
Rotation Direction=CC
"""


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("name", "header", "views", "first"),
    [("scan.xtekct", NIKON, 90, 1), ("scan_.log", SKYSCAN, 52, 0)],
    ids=["Nikon", "SkyScan"],
)
def test_the_data_confirm_a_vendors_signs(ellipsoids, tmp_path, name, header, views, first, sign):
    folder = tmp_path / "scan"
    folder.mkdir()
    (folder / name).write_text(header)
    files = [folder / f"scan_{first + view:04d}.tif" for view in range(views)]
    for file in files:
        tifffile.imwrite(file, np.full(SHAPE, 30_000, "u2"))
    # The frames are made to fit the header as it is read, or with every sign the other way.
    read = fastel.load(folder)
    row = 21.5 + sign * ((read.setup.center_row or 21.5) - 21.5)
    center = 27.5 + sign * 2.25
    data = ellipsoids.project(sign * read.angles, SHAPE, DISTANCES, PITCH, SIZE, center, row)
    for file, view in zip(files, data.swapaxes(0, 1), strict=True):
        tifffile.imwrite(file, np.rint(60_000 * np.exp(-view)).astype("u2"))

    done = fastel.reconstruct_scan(folder, tmp_path / "a.tif", method="fbp")
    found = done.report.measured
    assert (found["sense"], found["center_row"]) == (sign, pytest.approx(row, abs=1))
    assert found["center"] == pytest.approx(center, abs=0.15)
    assert (done.image.header["pixel_size"], done.image.header["unit"]) == (
        pytest.approx(0.4),
        "mm",
    )
    assert error(ellipsoids, done.image, row) < 0.25


def test_the_walnut_is_sharp(real_data, tmp_path):
    scan = real_data / "walnut-cone/walnut_cone.npz"
    lengths = "--pixel-size 0.4 --source-origin 210.66 --origin-detector 343.08"
    flags = f"--cone {lengths} --method fbp --bin 2 --slices 128:130 --strict -q"
    assert main(["reconstruct", str(scan), "-o", str(tmp_path / "a.tif"), *flags.split()]) == 0
    volume = fastel.open_volume(tmp_path / "a.tif")

    # With the angles as they are stored, each edge is doubled, and so half as steep.
    with np.load(scan) as file:
        data = fastel.preprocess.bin_pixels(
            file["sinogram"][:, 127:129].mean(axis=1, dtype="f4"), 2
        )
        blurred = fastel.fbp(data, fastel.FanBeam(file["angles"], 128, 210.66, 343.08, 0.8))
    steepest = [
        np.percentile(np.hypot(*np.gradient(one)), 99) for one in (np.squeeze(volume), blurred)
    ]
    assert steepest[0] > 1.2 * steepest[1]
