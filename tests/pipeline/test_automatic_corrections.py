"""Defects of the frames that are corrected without being asked, or refused."""

import numpy as np
import pytest

import fastel

HALF = np.arange(120) * 1.5


def test_an_interior_scan_keeps_its_pores_and_gets_no_rim(bench, rng):
    mu, away = 0.002, np.hypot(bench.x - 16, bench.y + 10)
    for radius in 220, 3000:  # the larger is as flat as air
        discs = [(3, -2, radius, mu), (16, -10, 8, -mu), (-14, 9, 9, mu)]
        integrals = bench.project(HALF, discs) - 2 * mu * (radius - 220)
        path = bench.save(rng.poisson(2e4 * np.exp(-integrals)), HALF, 2e4)
        image = fastel.reconstruct_scan(path, center=47.5).image
        around = image[abs(away - 12) < 2].mean()
        assert around - image[away < 5].mean() == pytest.approx(mu, rel=0.15)
        assert image[abs(np.hypot(bench.x, bench.y) - 45) < 2].mean() < around + 0.25 * mu


@pytest.mark.parametrize(("photons", "tolerance"), [(3, 0.08), (10, 0.03), (30, 0.02)])
@pytest.mark.parametrize("method", ["auto", "fbp"])
def test_few_photons_give_the_right_value(bench, rng, photons, tolerance, method):
    integrals = bench.project(HALF, [(3, -2, 38, 0.026)])
    path = bench.save(rng.poisson(photons * np.exp(-integrals)).astype("u2"), HALF, photons)
    done = fastel.reconstruct_scan(path, center=47.5, method=method)
    inside = np.hypot(bench.x - 3, bench.y + 2) < 25
    assert done.image[inside].mean() == pytest.approx(0.026, rel=tolerance)
    assert "low counts" in done.report.mended[0]


@pytest.mark.parametrize(("photons", "rows"), [(50, 1), (10, 8), (2, 64)])
def test_the_axis_of_a_low_count_scan(bench, rng, photons, rows):
    mean = photons * np.exp(-bench.project(HALF, shifts=2.3))[:, None].repeat(rows, 1)
    path = bench.save(rng.poisson(mean), HALF, photons)
    report = fastel.reconstruct_scan(path, slices=0, method="fbp").report
    assert report.measured["center"] == pytest.approx(49.8, abs=0.25)
    assert "roll" not in report.measured


def test_a_zero_among_bright_pixels_is_still_dead(bench, rng):
    counts = rng.poisson(5000 * np.exp(-bench.project(HALF)))
    sound = fastel.reconstruct_scan(bench.save(counts, HALF, 5000), method="fbp").image
    counts[rng.random(counts.shape) < 0.003] = counts[20:50, 30] = 0
    holed = fastel.reconstruct_scan(bench.save(counts, HALF, 5000), method="fbp").image
    assert bench.error(holed) < 1.05 * bench.error(sound)


def test_bad_frames_are_named_and_change_nothing(bench, rng):
    counts = rng.poisson(5000 * np.exp(-bench.project(HALF))) + 100
    flats, darks = rng.poisson(5000, (5, 1, 96)) + 100, rng.normal(100, 2, (6, 1, 96))
    counts[[7, 60, 61]], flats[4], darks[:4] = 101, 100, flats[:4]  # most darks are lit
    path = bench.save(counts, HALF, flats, darks)
    found = fastel.reconstruct_scan(path, method="fbp")
    told = fastel.reconstruct_scan(
        path, method="fbp", skip_views=[7, 60, 61], skip_flats=-1, use_darks="4:"
    )
    np.testing.assert_allclose(found.image, told.image, atol=1e-6)
    assert not told.report.mended
    for line, words in zip(found.report.mended, ("darks 0:4", "flats 4", "7,60:62"), strict=True):
        assert words in line


def test_dim_views_of_an_interior_scan_are_levelled(bench, rng):
    beam = np.full((120, 1), 2e6)
    discs = [(3, -2, 80, 0.008), (16, -10, 8, -0.008)]
    images = []
    for beam[40:55] in 2e6, 1.2e6:
        path = bench.save(rng.poisson(beam * np.exp(-bench.project(HALF, discs))), HALF, 2e6)
        images.append((done := fastel.reconstruct_scan(path, center=47.5, method="fbp")).image)
    assert "40:55" in done.report.mended[0]
    assert np.abs(images[1] - images[0])[24:72, 24:72].mean() < 0.05 * 0.008


def test_a_rolled_detector_is_turned_upright(bench, rng):
    roll = -2.0
    balls = [(*rng.uniform(-22, 22, 2), z, rng.uniform(5, 9), 0.03) for z in range(-24, 25, 3)]

    def reconstruct(degrees, **options):
        frames = np.exp(-bench.balls(HALF, balls, 48, degrees))
        return fastel.reconstruct_scan(bench.save(frames, HALF, 1), method="fbp", **options)

    upright, mended = reconstruct(0, slices="6:42:7"), reconstruct(roll, slices="6:42:7")
    assert "roll" not in upright.report.measured
    assert mended.report.measured["roll"] == pytest.approx(roll, abs=0.15)
    assert np.linalg.norm(mended.image - upright.image) < 0.15 * np.linalg.norm(upright.image)
    np.testing.assert_allclose(reconstruct(roll, slices=13).image, mended.image[1], atol=1e-6)


@pytest.mark.parametrize("sense", [1, -1])
def test_a_fan_shows_its_sense_of_rotation(bench, rng, sense):
    counts = rng.poisson(1e4 * np.exp(-bench.project(2 * HALF, focus=150)))
    lengths = {"source_origin": 150, "origin_detector": 0, "pixel_size": 1, "method": "fbp"}
    path = bench.save(counts, sense * 2 * HALF, 1e4)
    done = fastel.reconstruct_scan(path, **lengths)
    assert bench.error(done.image) < 0.15
    assert ("reversed" in str(done.report)) == (sense < 0)
    if sense < 0:
        with pytest.warns(UserWarning, match="angles|sense"):
            assert (
                bench.error(fastel.reconstruct_scan(path, rotation="given", **lengths).image) > 0.3
            )


@pytest.mark.parametrize("data", [None, "intensity"])
def test_values_without_their_mean_are_not_logged(bench, rng, data):
    counts = rng.poisson(2000 * np.exp(-bench.project(HALF))).astype("f4")
    path = bench.save(counts - counts.mean(axis=1, keepdims=True), HALF)
    with pytest.raises(ValueError, match="data='attenuation'"):
        fastel.reconstruct_scan(path, data=data)
