import numpy as np
import pytest

import fastel

HALF = np.arange(120) * np.pi / 120

# angles, the axis, the object's radius on a detector of 128 bins
SCANS = {
    "half turn": (HALF, 70.3, 48),
    "both ends": (np.linspace(0, np.pi, 121), 55.6, 48),
    "backwards from afar": (292 - HALF, 70.3, 48),
    "far from the middle": (HALF, 31.25, 25),
    "few views": (HALF[::5], 66.7, 48),
    "golden angle": (np.arange(90) * np.pi * (np.sqrt(5) - 1) / 2, 60.4, 48),
    "short arc": (HALF[:85], 67.2, 48),
    "truncated": (HALF, 68.4, 100),
    "full turn": (2 * HALF, 70.3, 48),
    "full turn, odd views": (np.arange(75) * 2 * np.pi / 75, 58.8, 48),
    "full turn, truncated": (2 * HALF, 70.3, 160),
    "axis near the left": (2 * HALF, 9.3, 110),
    "axis near the right": (2 * HALF, 119.6, 110),
}


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize(("noise", "tolerance"), [(0, 0.25), (0.04, 0.5)])
def test_parallel_beam(discs, name, noise, tolerance):
    angles, center, radius = SCANS[name]
    rng = np.random.default_rng(0)
    sinogram = discs(angles, 128, center, radius) + 0.3
    sinogram += rng.normal(0, noise, sinogram.shape) + rng.normal(0, noise / 4, 128)
    assert fastel.find_center(sinogram, angles) == pytest.approx(center, abs=tolerance)


@pytest.mark.parametrize(
    ("arc", "center", "radius"), [(2, 70.3, 45), (2, 14.6, 90), (1.25, 58.2, 45)]
)
def test_fan_beam(discs, arc, center, radius):
    geometry = fastel.FanBeam(arc * HALF, 128, 60, 40, detector_spacing=0.5)
    sinogram = discs(geometry.angles, 128, center, radius, focus=200)
    assert fastel.find_center(sinogram, geometry) == pytest.approx(center, abs=0.1)


def test_agrees_with_the_projector(discs):
    A = fastel.Projector(fastel.FanBeam(2 * HALF, 128, 200, 100, center=69.4), 80)
    image = np.random.default_rng(0).random((10, 10)).repeat(8, 0).repeat(8, 1)
    assert fastel.find_center(A.forward(image), A) == pytest.approx(69.4, abs=0.1)


def test_a_stack_with_empty_slices_and_dead_pixels(discs):
    stack = np.random.default_rng(0).normal(0, 0.02, (20, 120, 128))
    stack[13:15] += discs(HALF, center=70.3)
    stack[:, :, 40] = np.nan
    assert fastel.find_center(stack, HALF) == pytest.approx(70.3, abs=0.2)


@pytest.mark.filterwarnings("error")
def test_masked_slices_do_not_crowd_out_the_others(discs):
    stack = np.full((20, 120, 128), np.nan)
    stack[13] = discs(HALF, center=70.3)
    assert fastel.find_center(stack, HALF) == pytest.approx(70.3, abs=0.2)


@pytest.mark.parametrize("turns", [1, 2])
@pytest.mark.parametrize("noise", [0, 1])
def test_no_axis_is_made_up(turns, noise):
    with pytest.raises(ValueError, match="does not show"):
        fastel.find_center(np.random.default_rng(0).normal(0, noise, (120, 128)), turns * HALF)


def test_a_doubtful_axis_comes_with_a_warning(discs):
    with pytest.warns(UserWarning, match="may be off"):
        fastel.find_center(discs(HALF, center=70.3, radius=600), HALF)


def test_a_transposed_sinogram_is_refused(discs):
    with pytest.raises(ValueError, match=r"128 views.*120 angles"):
        fastel.find_center(discs(HALF).T, HALF)


def test_a_leaning_axis_is_given_at_the_middle_of_the_stack(discs):
    stack = np.zeros((21, 120, 128))
    stack[:8] = [discs(HALF, center=70.3 + 0.3 * (row - 10)) for row in range(8)]
    with pytest.warns(UserWarning, match=r"leans.* 3\.\d pixels|leans.* 2\.9 pixels"):
        assert fastel.find_center(stack, HALF) == pytest.approx(70.3, abs=0.2)


def test_a_fan_that_turned_the_other_way(discs):
    sinogram = discs(2 * HALF, 128, 70.3, 45, focus=200)
    with pytest.warns(UserWarning, match="turned the other way"):
        center = fastel.find_center(sinogram, fastel.FanBeam(-2 * HALF, 128, 100, 100))
    assert center == pytest.approx(70.3, abs=0.1)


def test_noisy_slices_are_averaged(discs):
    rng = np.random.default_rng(0)
    stack = discs(HALF, center=70.3) + rng.normal(0, 2, (112, 120, 128))
    assert fastel.find_center(stack, HALF) == pytest.approx(70.3, abs=0.5)


def test_averaging_does_not_lose_the_few_slices_that_show_anything(discs):
    stack = np.zeros((300, 120, 128), np.float32)
    stack[0] = discs(HALF, center=70.3) + np.random.default_rng(0).normal(0, 0.3, (120, 128))
    assert fastel.find_center(stack, HALF) == pytest.approx(70.3, abs=0.5)


@pytest.mark.filterwarnings("error")
def test_sharpness_settles_a_noisy_interior_scan(bench):
    rng = np.random.default_rng(1)
    grains = [(*rng.uniform(-40, 40, 2), rng.uniform(2, 5), 0.002) for _ in range(15)]
    sinogram = bench.project(np.rad2deg(HALF), [(3, -2, 220, 0.002), *grains], shifts=3.0)
    sinogram += rng.normal(0, 0.01, sinogram.shape)
    assert fastel.find_center(sinogram, HALF) == pytest.approx(50.5, abs=0.25)
