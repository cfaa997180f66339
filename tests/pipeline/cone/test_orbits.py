"""Laminography, helices and files of vectors; and what a geometry leaves unmeasured."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import fastel
from fastel._cli import main
from fastel._pipeline import job
from fastel._pipeline.options import Options

TURN = np.arange(0, 360, 6.0)
THINGS = [
    (0.02, (1, -1, 0), (12, 11, 7)),
    (0.06, (6, 3, 2), 2.5),
    (0.05, (-5, 4, -3), 2.2),
    (0.06, (0, -7, 1), 2.0),
]
CONE = {"pixel_size": 2, "source_origin": 70, "origin_detector": 70}


@pytest.fixture
def save(tmp_path, rng):
    def saved(truth, things=THINGS, sense=1, photons=5e4):
        counts = rng.poisson(photons * np.exp(-truth.project(things)))
        flat, angles = np.full((1, *truth.shape), photons), sense * truth.degrees
        np.savez(tmp_path / "a.npz", data=counts, flat=flat, angles=angles)
        return tmp_path / "a.npz"

    return saved


def planned(source, **options):
    """The report, without the reconstruction."""
    options = Options.of(options)
    scan = job.open_scan(source, options)
    job.plan(scan, options, report := job.describe(scan))
    return report


def error(image, things=THINGS):
    z, y, x = (np.indices(image.shape).T - (np.array(image.shape) - 1) / 2).T
    points = np.stack([x, -y, z], axis=-1)
    truth = sum(value * (np.square((points - at) / axes).sum(-1) < 1) for value, at, axes in things)
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(("near", "sense"), [(np.inf, 1), (70, -1)])
def test_laminography_with_the_other_sign(scanner, save, near, sense):
    truth = scanner(TURN, (26, 32), near, tilt=-30, roll=1.0, detector=(1.3, 0))
    lengths = CONE if sense < 0 else {}
    done = fastel.reconstruct_scan(
        save(truth, sense=sense), lamino_angle=30, method="cgls", iterations=10, **lengths
    )
    found = done.report.measured
    assert (found["lamino_angle"], found["sense"]) == (-30, sense)
    assert found["center"] == pytest.approx(16.8, abs=0.1)
    assert abs(found["roll"]) == pytest.approx(1, abs=0.4)
    assert "within 30 degrees of the axis are missing" in done.report.facts["coverage"]
    assert not done.report.doubted
    assert error(done.image) < 0.42  # a sixth of the frequencies are missing


def test_a_wide_laminography_scan_is_placed_finely(scanner, save, rng):
    truth = scanner(TURN, (60, 200), np.inf, tilt=25, roll=-0.4, detector=(-4.3, 0))
    beads = [(0.03, at, 5.0) for at in rng.uniform([-90, -90, -5], [90, 90, 5], (12, 3))]
    found = planned(save(truth, beads), lamino_angle=25).measured
    assert found["center"] == pytest.approx(95.2, abs=0.1)
    assert abs(found["roll"]) == pytest.approx(0.4, abs=0.1)


def test_a_helix_from_the_command_line(scanner, save, tmp_path):
    degrees = np.arange(0, 721, 10.0)
    truth = scanner(degrees, (14, 32), 70, detector=(-1.6, 0), heights=9 - degrees / 40)
    flags = "--helical-pitch 9 --pixel-size 2 --source-origin 70 --origin-detector 70 --strict -q"
    output = tmp_path / "a.h5"
    assert main(["reconstruct", str(save(truth)), "-o", str(output), *flags.split()]) == 0
    volume = fastel.open_volume(output)
    assert volume.shape[0] == 14 + 18
    assert volume.header["metadata"]["center"] == pytest.approx(13.9, abs=0.1)
    assert error(np.asarray(volume)) < 0.3


def test_a_helix_that_is_too_steep_is_doubted(scanner, save):
    degrees = np.arange(0, 1081, 10.0)
    truth = scanner(degrees, (12, 32), 70, heights=degrees / 12 - 45)
    things = [(0.02, (1, 0, 0), (11, 10, 60)), *((0.06, (6, 3, z), 3) for z in range(-40, 41, 9))]
    (doubt,) = planned(save(truth, things), helical_pitch=30, **CONE).doubted
    assert "travels too far along the axis" in doubt


@pytest.mark.parametrize("near", [np.inf, 70])
def test_any_orbit_from_a_file_of_vectors(scanner, save, tmp_path, near):
    truth = scanner(TURN, (26, 32), near, tilt=8, heights=2 * np.sin(np.deg2rad(2 * TURN)))
    path, file = save(truth), tmp_path / "orbit.geom"
    np.savetxt(file, truth.vectors(), header="ASTRA's vectors")
    options = {"method": "cgls", "iterations": 10, "vectors": file}
    done = fastel.reconstruct_scan(path, strict=True, **options)
    assert error(done.image) < 0.3
    assert fastel.reconstruct_scan(path, bin=2, slices="8:16", **options).image.shape == (4, 16, 16)
    backwards = planned(path, vectors=replace(truth, tilt=-30).vectors())
    assert "no volume fits" in backwards.doubted[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vectors": np.ones((7, 12))}, "vectors for 7 views"),
        ({"vectors": np.ones((60, 6))}, "needs 12 finite numbers"),
        ({"vectors": np.ones((60, 12)), "angles": "0:360"}, "not both"),
        ({"vectors": np.ones((60, 12)), "pixel_size": 2}, "give every length"),
        ({"vectors": np.ones((60, 12)), "center": 2}, "place the axis"),
        ({"vectors": np.ones((60, 12)), "roll": 2}, "applies only to"),
        ({"lamino_angle": 95}, "between -90 and 90"),
        ({"helical_pitch": 9000}, "same unit"),
        ({"helical_pitch": 9, "cone": False, **CONE}, "not flat fans"),
        ({"helical_pitch": 9, "align": True}, "needs a circular orbit"),
    ],
)
def test_refusals(scanner, save, options, message):
    with pytest.raises(ValueError, match=message):
        planned(save(scanner(TURN, (12, 32))), **options)


@pytest.mark.parametrize("cone", [True, False])
def test_a_short_scan_on_an_offset_detector_says_what_it_lacks(scanner, save, cone):
    truth = scanner(np.arange(0, 220, 3.0), (6, 64), 200, detector=(-18, 0))
    options = {"pixel_size": 2, "source_origin": 200, "origin_detector": 200, "cone": cone}
    options |= {"center": 13.5, "rotation": "given"}
    wide = [(0.01, (0, 0, 0), 40), *THINGS[1:]]
    report = planned(save(truth, wide), **options)
    assert report.measured["complete_radius"] == pytest.approx(14, abs=1.5)
    assert any("pixels about the axis" in doubt for doubt in report.doubted)
    assert not planned(save(truth), **options).doubted  # a small object lies within that


def test_half_a_turn_of_a_narrow_cone_shows_its_axis(scanner, save):
    truth = scanner(np.arange(0, 180, 2.0), (12, 48), 5000, detector=(-3.3, 0))
    report = planned(save(truth), cone=True, pixel_size=2, source_origin=5000, origin_detector=5000)
    assert report.measured["center"] == pytest.approx(20.2, abs=0.1)
    assert not report.doubted


@pytest.mark.parametrize(("arc", "lean", "near"), [(360, 10, 250), (360, 16, 600), (215, 23, 250)])
def test_a_leaning_rod_leaves_the_mid_plane_where_it_is(scanner, save, arc, lean, near):
    truth = scanner(np.arange(120) * arc / 120, (32, 80), near, detector=(1.2, 0))
    along = Rotation.from_euler("yz", [lean, 40], degrees=True).apply([0, 0, 1])
    rod = [(0.012, np.add((8, -5, 0), along * z), 7.0) for z in np.arange(-24, 25, 2)]
    lengths = {"pixel_size": 2, "source_origin": near, "origin_detector": near}
    assert planned(save(truth, rod), cone=True, **lengths).measured["center_row"] == 15.5


def test_lengths_that_the_user_gives_do_not_take_the_files_unit(scanner, tmp_path, rng):
    truth = scanner(np.arange(0, 721, 10.0), (14, 32), np.inf, heights=np.linspace(0, 18, 73))
    noisy = rng.normal(truth.project(THINGS), 0.01)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = noisy, truth.degrees
        file["measurement/instrument/detector/actual_pixel_size_x"] = 1000.0
        file["measurement/instrument/detector/actual_pixel_size_x"].attrs["units"] = "um"
    assert fastel.load(path).unit == "um"
    assert planned(path, helical_pitch=9, data="attenuation").facts["image"].startswith("32 slices")
    listed = planned(path, vectors=truth.vectors(), unit="mm", data="attenuation")
    assert listed.facts["image"].endswith("pixels of 1 mm")
