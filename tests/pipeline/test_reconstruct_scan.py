import json

import numpy as np
import pytest

import fastel
from fastel._cli import main
from fastel._penalties import NAMES

HALF = np.arange(120) * 1.5


@pytest.fixture
def path(bench, rng):
    counts = rng.poisson(5000 * np.exp(-bench.project(HALF, shifts=1.2))[:, None].repeat(2, 1))
    counts[30] = 1
    return bench.save(counts, HALF, 5000)


def test_the_call_and_the_command_agree_and_store_the_report(bench, path, tmp_path, capsys):
    in_memory = fastel.reconstruct_scan(fastel.load(path), view_step=2, no_zingers=True)
    assert capsys.readouterr() == ("", "")
    assert in_memory.image.shape == (2, 96, 96)
    assert bench.error(in_memory.image[0]) < 0.08
    stored = fastel.reconstruct_scan(path, tmp_path / "a.h5", view_step=2, no_zingers=True)
    words = [str(path), "-o", str(tmp_path / "b.tif"), "--view-step=2", "--no-zingers"]
    assert main(["reconstruct", *words]) == 0
    printed = capsys.readouterr()
    assert "\r" not in printed.err  # no bar in a log
    assert set(str(stored.report).splitlines()) < set(printed.out.splitlines())
    for volume in stored.image, fastel.open_volume(tmp_path / "b.tif"):
        np.testing.assert_array_equal(volume, in_memory.image)
        report = json.loads(json.dumps(volume.header["report"]))
        assert (report["version"], report["doubted"]) == (1, [])
        assert report["mended"] == stored.report.mended != []
        assert report["measured"]["center"] == pytest.approx(48.7, abs=0.1)


@pytest.mark.parametrize(
    ("options", "doubt"),
    [({"center": 45}, "center seems wrong.* 48.[67]"), ({"alpha": 1e7}, "unexplained.*alpha=")],
)
def test_a_doubt_is_a_warning_or_under_strict_an_error(path, tmp_path, options, doubt):
    options = options | {"penalty": "tikhonov"}
    with pytest.raises(ValueError, match=f"{doubt}.*strict=True"):
        fastel.reconstruct_scan(path, tmp_path / "a.npy", strict=True, **options)
    assert not (tmp_path / "a.npy").exists()
    with pytest.warns(UserWarning, match=doubt) as caught:
        done = fastel.reconstruct_scan(path, tmp_path / "a.npy", **options)
    assert [str(one.message) for one in caught] == done.image.header["report"]["doubted"]
    assert caught[0].filename == __file__


def test_the_command_spells_options_as_flags(path, tmp_path, capsys):
    words = ["reconstruct", str(path), "-o", str(tmp_path / "a.npy"), "--center=45", "--strict"]
    assert main(words) == 1
    assert "leave --center out" in capsys.readouterr().err
    assert main(["info", str(path), "--center=45"]) == 0
    assert "warning: the center seems wrong" in capsys.readouterr().err


def test_what_the_bound_cuts_away_is_told(bench, rng):
    discs = [(0, 0, 40, 0.02), (0, 0, 30, -0.02), (10, 5, 9, -0.012)]  # no ray is negative
    path = bench.save(bench.project(HALF, discs) + rng.normal(0, 0.005, (120, 96)), HALF)
    with pytest.warns(UserWarning, match="bound.*allow_negative=True"):
        fastel.reconstruct_scan(path)
    assert bench.error(fastel.reconstruct_scan(path, allow_negative=True).image, discs) < 0.1


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"centre": 3}, TypeError, "no option 'centre': did you mean center="),
        ({"bin": 2.0}, TypeError, "bin= must be a whole number"),
        ({"center": "3"}, TypeError, "center= must be a number or 'auto'"),
        ({"strict": "no"}, TypeError, "True or False"),
        ({"method": "sirt"}, ValueError, "one of 'auto', 'fbp'"),
        ({"views": "a:b"}, ValueError, "indices or ranges"),
        ({"skip_views": [120]}, ValueError, "views 0 to 119"),
        ({"skip_darks": 0}, ValueError, "no darks"),
        ({"method": "fbp", "alpha": 0}, ValueError, "alpha= applies to method='auto'"),
        ({"paganin": 100, "pixel_size": 1}, ValueError, "needs energy= and distance="),
        ({"energy": 20}, ValueError, "applies only to paganin="),
        ({"no_scatter": True}, ValueError, "only to emission"),
        ({"beam_hardening": [np.nan]}, ValueError, "numbers"),
    ],
)
def test_bad_options_are_refused_as_python_spells_them(path, options, error, words):
    with pytest.raises(error, match=words):
        fastel.reconstruct_scan(path, **options)


def test_bad_sources_are_refused(path):
    with pytest.raises(TypeError, match=r"fastel\.reconstruct$"):
        fastel.reconstruct_scan(np.ones((9, 9)))
    with pytest.raises(ValueError, match=r"dataset= cannot apply to a Scan"):
        fastel.reconstruct_scan(fastel.load(path), dataset="data")


def test_the_table_of_penalties_knows_which_cross_the_slices():
    assert all(entry.axial == hasattr(entry.kind(), "axial") for entry in NAMES.values())


@pytest.mark.parametrize(
    "options",
    [{}, {"penalty": "tv"}, {"method": "lagged-diffusivity", "iterations": 1}],
    ids=str,
)
def test_axial_changes_nothing_else_of_the_penalty(path, tmp_path, options):
    def used(name, **more):
        result = fastel.reconstruct_scan(path, tmp_path / name, alpha=30, **options, **more)
        return result.image.header["parameters"]["penalty"]

    plain, coupled = used("plain.h5"), used("axial.h5", axial=2)
    if isinstance(plain, str):
        plain = vars(fastel.EL()) | {"type": "EL"}
    assert coupled == plain | {"axial": 2}


@pytest.mark.parametrize(
    ("slices", "binning", "rows"),
    [
        ("8:56:8", 1, range(8, 56, 8)),
        ("8:56:8", 2, np.arange(8, 56, 8) + 0.5),
        ("8:25:8", 4, [9.5, 17.5, 25.5]),
        ("55::4", 2, [55.5, 59.5]),  # row 63 has no partner
        ("8:16:2", 4, [9.5, 13.5]),  # no row goes into two slices
    ],
)
def test_the_step_of_slices_counts_detector_rows(bench, tmp_path, slices, binning, rows):
    frames = bench.project(HALF, [(0, 0, 30, 1)])[:, None] * np.arange(1, 65)[:, None]
    np.savez(tmp_path / "rows.npz", sinogram=frames, angles=np.deg2rad(HALF))  # row k holds k + 1
    options = {"method": "fbp", "center": 47.5, "roll": 0, "size": 8}
    image = fastel.reconstruct_scan(
        tmp_path / "rows.npz", slices=slices, bin=binning, **options
    ).image
    np.testing.assert_allclose(image.mean(axis=(1, 2)) - 1, rows, atol=0.2)
