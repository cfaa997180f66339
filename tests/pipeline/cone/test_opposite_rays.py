import numpy as np
import pytest

from fastel.preprocess._axis.opposite_rays import RowBand, align

FOCUS = 250


def scan(ellipsoids, span, rows, columns, center, sense, roll=0.0, size=20, noise=0.005):
    angles = np.deg2rad(17 + np.arange(0, span, 4.0))
    data = ellipsoids.project(
        sense * angles, (rows, columns), (FOCUS / 2, FOCUS / 2), 1, size, center, None, roll
    )
    return data + np.random.default_rng(0).normal(0, noise, data.shape), angles


@pytest.mark.parametrize(
    ("span", "columns", "center", "sense", "degrees", "size"),
    [
        (360, 80, 43.3, 1, 1.5, 20),
        (360, 80, 36.6, -1, -2.0, 20),
        (208, 80, 41.2, -1, 1.0, 20),  # a short scan
        (360, 56, 11.4, -1, 0.0, 20),  # an offset detector
        (360, 64, 30.1, 1, -1.0, 50),  # an interior scan
    ],
)
def test_a_cone_is_aligned(ellipsoids, span, columns, center, sense, degrees, size):
    data, angles = scan(ellipsoids, span, 20, columns, center, sense, np.deg2rad(degrees), size)
    found = align(data, angles, FOCUS, band=RowBand(9.5, 1))
    assert (found.sense, found.sense_known) == (sense, True)
    assert found.center == pytest.approx(center, abs=0.1)
    # In bins at the detector's ends. A short scan has opposite rays in few directions.
    assert abs(found.roll - np.deg2rad(degrees)) * columns / 2 < (0.25 if span == 360 else 0.5)


@pytest.mark.parametrize(("span", "columns", "center"), [(360, 80, 44.2), (204, 80, 37.7)])
@pytest.mark.parametrize("sense", [1, -1])
def test_a_fan_is_aligned_with_its_views_in_any_order(ellipsoids, span, columns, center, sense):
    data, angles = scan(ellipsoids, span, 1, columns, center, sense)
    order = np.random.default_rng(1).permutation(len(angles))
    found = align(data[:, order], angles[order], FOCUS)
    assert (found.sense, found.sense_known, found.roll) == (sense, True, 0)
    assert found.center == pytest.approx(center, abs=0.1)


@pytest.mark.parametrize("span", [360, 208])
@pytest.mark.parametrize("row", [11.5, 17.0, 4.0])
def test_the_mid_plane_is_found_where_it_is_not_the_bands_own(ellipsoids, span, row):
    angles = np.deg2rad(np.arange(0, span, 4.0))
    data = ellipsoids.project(angles, (24, 80), (FOCUS / 2, FOCUS / 2), 1, 20, None, row)
    found = align(data, angles, FOCUS, 39.5, RowBand(11.5, 1, roll=0.0), sense=1).center_row
    assert found == (None if row == 11.5 else pytest.approx(row, abs=1))


def test_what_is_given_is_kept(ellipsoids):
    data, angles = scan(ellipsoids, 360, 12, 64, 33.0, -1, size=16)
    found = align(data, angles, FOCUS, 33.2, RowBand(5.5, 1, roll=0.001))
    assert (found.center, found.roll, found.sense) == (33.2, 0.001, -1)


def test_a_round_object_shows_its_axis_but_no_sense():
    profile = np.sqrt(np.maximum(400 - (np.arange(64) - 29.3) ** 2, 0))
    data = profile + np.random.default_rng(0).normal(0, 0.1, (1, 90, 64))
    found = align(data, np.arange(90) * np.pi / 45, FOCUS)
    assert (found.sense, found.sense_known) == (1, False)
    assert found.center == pytest.approx(29.3, abs=0.1)


def test_noise_and_a_short_arc_show_nothing(ellipsoids):
    assert align(*scan(ellipsoids, 360, 1, 64, 30, 1, size=1e-3, noise=1), FOCUS) is None
    assert align(*scan(ellipsoids, 120, 1, 64, 30, 1), FOCUS) is None
