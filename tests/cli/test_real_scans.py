"""The commands of docs/real-scans.md, on the measured data."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.ndimage import gaussian_filter, map_coordinates

import fastel
from fastel._cli import main

PAGE = (Path(__file__).parents[2] / "docs/real-scans.md").read_text(encoding="utf-8")
LINES = re.findall("^fastel (.*)", PAGE.split("## Public scans")[1].replace("\\\n", ""), re.M)
COMMANDS = {shlex.split(line)[1].split("/")[0]: shlex.split(line) for line in LINES}

# The axis as measured independently, its tolerance, and options that cut the cost.
SCANS = {
    "tooth": (295.6, 1, "--bin 4"),
    "savu-i13-tiff": (85.8, 1, "--slices 100"),
    "neutron-360-rings": (244.9, 1, "--bin 4 --view-step 3"),
    "dendrite": (629.5, 2, "--bin 8 --view-step 2"),
    "walnut": (162.75, 1, "--bin 4"),
    "pet-mmr": (172, 0.01, "--bin 3"),
}


@pytest.fixture
def run(real_data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(name, options):
        command, source, *rest = COMMANDS[name]
        words = [*rest, "--overwrite", "--strict", *options.split()]  # these scans are sound
        assert main([command, str(real_data / source), *words]) == 0
        printed = capsys.readouterr().out
        assert not re.search("^mended +left out", printed, re.M)
        center = float(re.search(r"^center +(\S+)", printed, re.M)[1])
        return tifffile.imread(rest[rest.index("-o") + 1]), center

    return run


def polar(image):
    """The image by (radius, angle)."""
    middle = (len(image) - 1) / 2
    points = np.outer(np.arange(3, middle), np.exp(2j * np.pi * np.arange(360) / 360))
    return map_coordinates(image, [middle + points.imag, middle + points.real], order=1)


def test_every_documented_scan_is_tested():
    assert COMMANDS.keys() == SCANS.keys()


@pytest.mark.parametrize("name", SCANS)
def test_documented_command(run, name):
    expected, tolerance, cheap = SCANS[name]
    image, center = run(name, cheap)
    assert center == pytest.approx(expected, abs=tolerance)
    plain, _ = run(name, cheap + " --method fbp --noise gaussian")
    inside = [polar(gaussian_filter(one, 2)).ravel() for one in (image, plain)]
    assert np.corrcoef(*inside)[0, 1] > 0.98
    rim = polar(image)[-3:].mean()
    assert rim < (0.5 if name == "dendrite" else 0.02) * np.percentile(image, 99)


@pytest.mark.parametrize("name", ["neutron-360-rings", "dendrite"])
def test_rings_are_removed(run, name):
    def rings(options):
        image, center = run(name, "--method fbp --filter hann --size 256 " + options)
        assert center == pytest.approx(SCANS[name][0], abs=SCANS[name][1])
        arcs = np.diff(polar(image), axis=0).reshape(-1, 2, 180)
        return np.linalg.norm(np.median(arcs, axis=2).ravel(), 4)

    assert rings("") < 0.5 * rings("--stripes 0")


@pytest.mark.parametrize("cut", [0, 430])
def test_the_dendrites_show_without_a_blot_or_a_rim(real_data, tmp_path, cut):
    scan = fastel.load(real_data / "dendrite/RealDataDend.mat")
    np.savez(tmp_path / "cut.npz", sino=scan.projections[:, 0, cut : 1260 - cut], theta=scan.angles)
    done = fastel.reconstruct_scan(
        tmp_path / "cut.npz", bin=2 if cut else 4, view_step=2, strict=True
    )
    assert done.report.measured["center"] + cut == pytest.approx(629.5, abs=2)
    image = done.image.reshape(100, 2, 100, 2).mean(axis=(1, 3)) if cut else done.image
    edge = (len(image) - 100) // 2
    image = image[edge : edge + 100, edge : edge + 100]
    melt = np.median(image)
    contrast = melt - image[36:44, 36:40].mean()  # an arm of a dendrite
    assert contrast > 0.5
    halves = np.median(polar(image).reshape(-1, 2, 180), axis=2)
    assert np.abs(np.percentile(polar(image), 70, axis=1) - melt).max() < 0.2 * contrast
    assert halves.max() < melt + 0.2 * contrast


def test_the_walnut_matches_its_reference(run, real_data):
    with Image.open(real_data / "walnut/walnut.png") as picture:
        reference = np.flipud(picture).reshape(164, 2, 164, 2).mean(axis=(1, 3))
    ours, plain = (
        np.corrcoef(run("walnut", "--bin 2" + method)[0].ravel(), reference.ravel())[0, 1]
        for method in ("", " --method fbp")
    )
    assert ours > max(plain, 0.98)


def test_pet_bins_keep_their_counts_and_the_gaps_leave_no_streaks(run, real_data):
    scan = fastel.load(real_data / "pet-mmr/mmr_2d_sinogram.npz")
    even = fastel.preprocess.resample_bins(
        scan.projections[:, 0], scan.positions, mask=scan.mask[:, 0]
    )
    assert even.counts.sum(dtype=float) == pytest.approx(218881, abs=0.1)
    image, _ = run("pet-mmr", "--size 128")
    geometry = fastel.ParallelBeam(scan.angles, even.counts.shape[1], even.spacing, even.center)
    projected = fastel.Projector(geometry, 128).forward(image)
    # Were the gaps taken as data, the image would project lower in them than beside them.
    gap, bright = even.factors < 0.1, projected > 0.5 * projected.max()
    dips = projected / np.maximum(gaussian_filter(projected, 3), 1e-9)
    assert dips[gap & bright].mean() == pytest.approx(dips[~gap & bright].mean(), abs=0.005)
    trues = even.counts.sum() - np.sum(scan.background)
    assert (even.factors * projected).sum() == pytest.approx(trues, rel=0.05)
