"""``penalty="auto"``, and the patch penalty in stacks."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import fastel
from fastel.simulate import rmse

SIZE = 64
Y, X = np.indices((2 * SIZE, 2 * SIZE)) / SIZE - 1
RADIUS = np.hypot(X, Y)
OBJECTS = {
    "shells": (RADIUS < 0.8) * (0.3 + (np.hypot(X, 1.3 * Y + 0.1) % 0.25 < 0.04)),
    "blob": np.exp(-8 * (X - 0.1) ** 2 - 20 * Y**2),
    "disc": 1.0 * (RADIUS < 0.85),
}


def scan(fine, views, noise, seed=0):
    angles = np.linspace(0, np.pi, views, endpoint=False)
    A = fastel.Projector(fastel.ParallelBeam(angles, SIZE))
    data = fastel.Projector(A.geometry, fine.shape, 0.5, "strip").forward(fine)
    data += np.random.default_rng(seed).normal(0, noise, data.shape)
    return data, A, fine.reshape(SIZE, 2, SIZE, 2).mean(axis=(1, 3))


def test_thin_curved_lines_get_patches_and_the_result_repeats_it():
    data, A, truth = scan(OBJECTS["shells"], 30, 0.5)
    el, auto = (fastel.reconstruct(data, A, penalty=name) for name in ("el", "auto"))
    assert isinstance(auto.penalty, fastel.Patch)
    assert rmse(auto.image, truth) < 0.8 * rmse(el.image, truth)
    again = fastel.reconstruct(data, A, penalty=auto.penalty, alpha=auto.alpha)
    np.testing.assert_array_equal(again.image, auto.image)
    scaled = fastel.reconstruct(data * 1e-6, A, penalty="auto")
    assert rmse(scaled.image * 1e6, auto.image) < 5e-3


def test_a_smooth_object_is_no_worse_than_with_el():
    data, A, truth = scan(OBJECTS["blob"], 60, 0.3)
    el, auto = (fastel.reconstruct(data, A, penalty=name).image for name in ("el", "auto"))
    assert rmse(auto, truth) < 1.03 * rmse(el, truth)


@pytest.mark.parametrize("penalty", ["patch", "auto"])
def test_a_uniform_disc_grows_no_structure_and_a_faint_spot_stands_out(penalty):
    spot, inside = np.hypot(X - 0.3, Y) < 0.15, RADIUS[::2, ::2] < 0.7

    def solve(fine, name):
        return fastel.reconstruct(*scan(fine, 60, 1.0)[:2], penalty=name).image

    blank, with_el = (np.abs(solve(OBJECTS["disc"], p) - 1)[inside].max() for p in (penalty, "el"))
    assert blank < with_el
    image = ndimage.uniform_filter(solve(OBJECTS["disc"] + 0.06 * spot, penalty), 3)
    assert spot[::2, ::2].flat[np.argmax(image * inside)]


@pytest.mark.parametrize("views", [4, 30])
def test_with_nothing_to_judge_by_it_is_el(views):
    data, A, _ = scan(OBJECTS["disc"] * (views < 5), views, 0)
    el, auto = (fastel.reconstruct(data, A, penalty=name) for name in ("el", "auto"))
    assert auto.penalty == el.penalty
    np.testing.assert_array_equal(auto.image, el.image)


def test_on_counts_it_is_measured_against_the_default():
    clean, A, truth = scan(OBJECTS["shells"], 60, 0)
    counts, scale = fastel.simulate.emission_noise(clean, 1e6)
    el, auto = (fastel.reconstruct(counts, A, noise="poisson", penalty=p) for p in ("el", "auto"))
    assert rmse(auto.image, truth * scale) < 0.9 * rmse(el.image, truth * scale)


def test_it_refuses_an_alpha():
    with pytest.raises(ValueError, match="chooses alpha too"):
        fastel.reconstruct(*scan(OBJECTS["disc"], 10, 0)[:2], penalty="auto", alpha=1)


def test_planes_across_the_slices_lower_the_error():
    scans = [scan(np.roll(OBJECTS["shells"], z, axis=1), 20, 1.5, z) for z in range(6)]
    data, (A, *_), truth = zip(*scans, strict=True)
    flat, deep = (fastel.reconstruct(data, A, penalty=fastel.Patch(axial=a)).image for a in (0, 1))
    assert rmse(deep, truth) < 0.9 * rmse(flat, truth)


def test_the_example_draws_every_penalty(tmp_path, monkeypatch, capsys):
    script, picture = Path(__file__).parents[2] / "examples" / "penalties.py", tmp_path / "a.png"
    monkeypatch.setattr(sys, "argv", ["", "--size", "48", "-o", str(picture)])
    runpy.run_path(str(script))
    errors = dict(line.split(": ") for line in capsys.readouterr().out.splitlines())
    assert float(errors['"auto"']) < 0.5 * float(errors["FBP"])
    assert picture.stat().st_size
