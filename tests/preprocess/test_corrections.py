import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from fastel import preprocess

ANGLES = np.arange(120) * np.pi / 120


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.fixture
def noisy(discs, rng):
    sinogram = discs(ANGLES, 256, radius=100) + rng.normal(0, 0.01, (120, 256))
    sinogram.flags.writeable = False
    return sinogram


def test_normalize_does_not_wrap_integers_and_marks_dead_pixels():
    data, flat, dark = (
        np.array(row, np.uint16) for row in ([[60, 5, 9]], [110, 20, 9], [10, 10, 9])
    )
    transmitted = preprocess.normalize(data, flat, dark)
    np.testing.assert_array_equal(transmitted, [[0.5, -0.5, np.nan]])
    np.testing.assert_allclose(preprocess.minus_log(transmitted), [[np.log(2), np.nan, np.nan]])


def test_normalize_follows_a_drifting_beam_and_ignores_a_zinger():
    beam = 100 - 2 * (np.arange(10) + 0.5)
    flats = np.repeat([100.0, 80.0], 3)[:, None] * np.ones(4)
    flats[1, 2] = 5000
    out = preprocess.normalize(np.outer(beam, [0.3] * 4), flats, flat_views=[0] * 3 + [10] * 3)
    np.testing.assert_allclose(out, 0.3)


def test_fill_missing_is_exact_on_a_plane():
    plane = np.add.outer(np.arange(8.0), 3 * np.arange(9.0))
    holed = np.stack([plane, np.full_like(plane, np.nan)])
    holed[0, :, 4], holed[0, 2], holed[0, 5, 1:3] = np.nan, np.inf, -np.inf
    np.testing.assert_allclose(preprocess.fill_missing(holed), [plane, 0 * plane])


def test_only_zingers_are_replaced(noisy):
    hit = noisy.copy()
    hit[[0, 50, 77], [5, 128, 255]] -= 1
    cleaned = preprocess.remove_zingers(hit)
    assert np.count_nonzero(cleaned != hit) == 3
    np.testing.assert_allclose(cleaned, noisy, atol=0.1)


def test_bin_pixels():
    binned = preprocess.bin_pixels([[1, 3, np.nan, 8, 100], [2, 2, 4, 6, 100]], 2)
    np.testing.assert_array_equal(binned, [[2, 8], [2, 5]])
    np.testing.assert_array_equal(preprocess.bin_pixels(binned, 2, axis=0), [[2, 6.5]])


def test_air_level_that_drifts_tilts_and_bows(noisy, rng):
    x = np.linspace(-1, 1, 256)
    air = rng.normal(0.3, 0.05, (120, 1)) + np.outer(np.sin(ANGLES), 0.05 * x) + 0.1 * x**2
    assert rms(preprocess.remove_air_level(noisy + air) - noisy) < 0.01
    assert rms(preprocess.remove_air_level(noisy) - noisy) < 0.001


def test_ends_that_the_object_covers_are_not_air(discs, rng):
    noise = rng.normal(0, 0.01, (120, 128))
    truncated, offset = (
        discs(ANGLES, radius=130) + noise,
        discs(ANGLES, center=15, radius=90) + noise,
    )
    np.testing.assert_array_equal(preprocess.remove_air_level(truncated), truncated)
    stack = np.stack([truncated, offset])
    assert rms(preprocess.remove_air_level(stack + 0.4) - stack) < 0.005


def test_stripes_narrow_wide_strong_and_erratic(noisy, rng):
    stripes = 0.02 * (rng.normal(size=256) + 2 * gaussian_filter1d(rng.normal(size=256), 2))
    stripes[[60, 170, 171]] += 0.5
    striped = noisy + stripes
    striped[:, 90] = rng.uniform(0, 3, 120)
    left = preprocess.remove_stripes(striped) - noisy
    # A ring's contrast follows the slope of the stripes, not their level.
    assert rms(np.diff(left.mean(axis=0))) < 0.15 * rms(np.diff(stripes))
    assert np.abs(left).max() < 0.12


def test_a_sinogram_without_stripes_is_kept(noisy):
    assert rms(preprocess.remove_stripes(noisy) - noisy) < 0.001


@pytest.mark.parametrize("bins", [64, 256])
def test_a_tube_and_a_wire_on_the_axis_are_not_stripes(bins, rng):
    t = np.arange(bins) - 0.52 * bins
    outer, inner, wire = (np.sqrt(np.maximum(r**2 - t**2, 0)) for r in (0.4 * bins, 0.37 * bins, 2))
    tube = (outer - inner + 2 * wire) * 10 / bins + rng.normal(0, 0.01, (120, bins))
    assert rms(preprocess.remove_stripes(tube, center=0.52 * bins) - tube) < 0.02 * rms(tube)


@pytest.mark.parametrize("radius", [3, 6, 15])
def test_a_wire_that_lingers_in_a_column_is_no_defect(radius, rng):
    t = np.arange(128) - 63.5 - radius * np.cos(ANGLES - 1)[:, None]
    wire = np.exp(-(t**2)) + rng.normal(0, 0.003, t.shape)
    assert np.abs(preprocess.remove_stripes(wire, center=63.5) - wire).max() < 0.05


@pytest.mark.parametrize("step", ["remove_stripes", "remove_zingers", "remove_air_level"])
def test_missing_values_are_pointed_to_their_cure(step):
    with pytest.raises(ValueError, match="fill_missing"):
        getattr(preprocess, step)(np.full((20, 30), np.nan))


@pytest.mark.parametrize("flip", [1, -1])
def test_resampled_bins_keep_the_counts_and_their_model(rng, flip):
    positions = flip * 335 * np.sin(np.pi * (np.arange(344) - 172) / 504)
    mask = rng.random((5, 344)) > 0.2

    def activity(t):
        return 50 + 40 * np.sin(t / 60)

    counts = np.where(mask, activity(positions), np.nan)
    even = preprocess.resample_bins(counts, positions, mask=mask)
    np.testing.assert_allclose(even.counts.sum(axis=1), np.nansum(counts, axis=1))
    t = (np.arange(even.counts.shape[1]) - even.center) * even.spacing
    np.testing.assert_allclose(even.counts, even.factors * activity(t), atol=1.0)
    assert even.spacing == pytest.approx(335 * np.pi / 504, rel=1e-4)


def test_even_bins_stay_as_they_are(rng):
    counts = rng.poisson(4, (3, 10))
    even = preprocess.resample_bins(counts, (np.arange(10) - 4.5) * 0.3)
    np.testing.assert_allclose(even.counts, counts, atol=1e-6)
    assert (even.center, even.spacing) == pytest.approx((4.5, 0.3))
