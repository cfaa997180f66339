"""Alpha is chosen on a binned copy where that holds all the detail, and only there."""

import numpy as np
import pytest
from scipy import ndimage

import fastel
from fastel._tuning import constants, tuning
from fastel.simulate import rmse

SIDE = 192
ANGLES = np.arange(45) * np.pi / 45
GEOMETRIES = {
    "parallel": fastel.ParallelBeam(ANGLES, SIDE + 1, 0.1, center=97.3),
    "fan": fastel.FanBeam(2 * ANGLES, SIDE + 20, 40, 20, 0.15),
}


def _scan(beam, noise):
    random = np.random.default_rng(0)
    grains = ndimage.gaussian_filter(random.normal(size=(2 * SIDE,) * 2), 14) > 0
    fine = grains * (np.hypot(*np.indices(grains.shape) - SIDE) < 0.9 * SIDE)
    data = fastel.Projector(GEOMETRIES[beam], fine.shape, 0.05).forward(fine)
    data += random.normal(0, noise * data.mean(), data.shape)
    truth = fine.reshape(SIDE, 2, SIDE, 2).mean(axis=(1, 3))
    return data, fastel.Projector(GEOMETRIES[beam], SIDE, 0.1), truth


@pytest.fixture
def both_ways(monkeypatch):
    monkeypatch.setattr(tuning, "_BINNED_SIDE", SIDE // 2)

    def solve(data, A, **options):
        quick = fastel.reconstruct(data, A, **options)
        with monkeypatch.context() as patch:
            patch.setattr(constants, "BINNED_BAND", 0)
            return quick, fastel.reconstruct(data, A, **options)

    return solve


@pytest.mark.parametrize(("beam", "noise"), [("parallel", 0.04), ("parallel", 0.2), ("fan", 0.1)])
def test_the_copy_gives_as_good_an_alpha(beam, noise, both_ways):
    data, A, truth = _scan(beam, noise)
    quick, full = both_ways(data, A)
    assert quick.alpha != full.alpha
    assert rmse(quick.image, truth) < 1.02 * rmse(full.image, truth)


def test_sharpness_and_the_unit_act_once(both_ways):
    data, A, _ = _scan("parallel", 0.1)
    plain, sharp = (both_ways(1e3**k * data, A, sharpness=k, iterations=1)[0] for k in (0, 1))
    assert sharp.alpha == pytest.approx(plain.alpha / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("noise", "options"),
    [(0, {}), (0.1, {"penalty": "tv"}), (0.1, {"mask": np.tri(SIDE, k=150)})],
    ids=["sharp data", "another penalty", "a mask"],
)
def test_the_slice_itself_is_searched_otherwise(noise, options, both_ways):
    quick, full = both_ways(*_scan("parallel", noise)[:2], iterations=1, **options)
    assert quick.alpha == full.alpha


def test_a_smooth_object_without_noise_keeps_its_weak_penalty(both_ways):
    A = fastel.Projector(fastel.ParallelBeam(ANGLES, SIDE))
    blob = np.exp(-np.square(np.hypot(*np.indices((SIDE, SIDE)) - 90) / 20))
    quick, full = both_ways(A.forward(blob), A, iterations=1)
    assert quick.alpha == full.alpha
