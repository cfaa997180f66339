"""The selections and corrections that the user asks for."""

import dataclasses

import numpy as np
import pytest

import fastel

HALF = np.arange(120) * 1.5


def without_translation(shifts, degrees):
    """Moving the whole object shifts each view by a sinusoid, which no data can show."""
    circle = np.c_[np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))]
    return shifts - circle @ np.linalg.lstsq(circle, shifts, rcond=None)[0]


def test_one_turn_of_a_time_series(bench):
    later = [(*disc[:3], 2 * disc[3]) for disc in bench.OBJECT]
    series = np.vstack([bench.project(HALF), bench.project(HALF + 180, later)])
    path = bench.save(np.exp(-series), np.r_[HALF, HALF + 180], 1)
    assert bench.error(fastel.reconstruct_scan(path, views=":120", method="fbp").image) < 0.1
    second = fastel.reconstruct_scan(path, views=range(120, 240), view_step=2, method="fbp")
    assert bench.error(second.image, later) < 0.15
    assert "60 views" in second.report.facts["geometry"]


@pytest.mark.parametrize("kind", ["jitter", "drift"])
def test_views_are_aligned(bench, rng, kind):
    shifts = rng.normal(0, 2, 120) if kind == "jitter" else 3 * np.sin(np.arange(120) / 8)
    counts = rng.poisson(3000 * np.exp(-bench.project(HALF, shifts=shifts)))
    path = bench.save(counts, HALF, 3000)
    with pytest.warns(UserWarning, match=r"jitter or drift.*align=True"):
        fastel.reconstruct_scan(path, method="fbp", center=47.5 + shifts.mean())
    done = fastel.reconstruct_scan(path, align=True)
    wrong = np.add(done.report.measured["shifts"], done.report.measured["center"] - 47.5) - shifts
    assert np.sqrt(np.mean(without_translation(wrong, HALF) ** 2)) < 0.2
    assert done.report.measured["residual"] < 0.01


def test_a_whole_object_on_a_short_arc_is_aligned(bench, rng):
    degrees, shifts = np.arange(-60, 61, 2.0), rng.normal(0, 2, 61)
    beads = rng.uniform([-32, -12, 3, 0.03], [32, 12, 6, 0.03], (8, 4))
    counts = rng.poisson(2000 * np.exp(-bench.project(degrees, beads, shifts)))
    done = fastel.reconstruct_scan(bench.save(counts, degrees, 2000), align=True, method="fbp")
    wrong = np.add(done.report.measured["shifts"], done.report.measured["center"] - 47.5) - shifts
    assert np.sqrt(np.mean(without_translation(wrong, degrees) ** 2)) < 0.2


def test_a_tilt_series_with_its_axis_along_the_rows_is_aligned_both_ways(bench, rng):
    degrees, (shifts, lifts) = np.arange(-60, 61, 3.0), rng.normal(0, 2, (2, 41))
    beads = rng.uniform([-90, -10, -28, 2, 0.03], [90, 10, 28, 4, 0.06], (90, 5))
    slab = 0.4 / np.cos(np.deg2rad(degrees))[:, None, None]

    def save(*moves):
        frames = rng.poisson(2000 * np.exp(-slab - bench.balls(degrees, beads, 48, 0, *moves)))
        return bench.save(frames.swapaxes(1, 2), degrees)

    options = {"data": "intensity", "slices": 24, "method": "fbp"}
    with pytest.raises(ValueError, match=r"other direction.*tilt_axis='x'"):
        fastel.reconstruct_scan(save(), strict=True, **options)
    done = fastel.reconstruct_scan(
        save(shifts, lifts), align=True, tilt_axis="x", center=47.5, **options
    )
    found = done.report.measured
    assert np.std(without_translation(found["shifts"] - shifts, degrees)) < 0.2
    assert np.std(found["vertical_shifts"] - lifts) < 0.2


@pytest.mark.parametrize("axis", ["y", "x"])
def test_oblong_pixels_set_the_distance_between_slices(bench, tmp_path, axis):
    frames = np.exp(-bench.project(HALF))[:, None].repeat(4, 1)
    width, height = (0.5, 2.0) if axis == "y" else (2.0, 0.5)
    scan = fastel.load(bench.save(frames if axis == "y" else frames.swapaxes(1, 2), HALF, 1))
    setup = dataclasses.replace(scan.setup, row_pitch=height)
    scan = dataclasses.replace(scan, pixel_size=width, unit="mm", setup=setup)
    image = fastel.reconstruct_scan(scan, tmp_path / "a.h5", tilt_axis=axis, method="fbp").image
    assert (image.header["pixel_size"], image.header["slice_spacing"]) == (0.5, 2.0)
    assert bench.error(0.5 * image[0]) < 0.1


@pytest.mark.parametrize("pore", [0, -1])
def test_a_polychromatic_disc_becomes_flat(bench, rng, pore):
    lengths = bench.project(HALF, [(3, -2, 38, 1), (-20, 9, 6, pore)])
    spectrum = {0.08: 0.3, 0.035: 0.4, 0.018: 0.3}  # by attenuation
    passed = sum(share * np.exp(-mu * lengths) for mu, share in spectrum.items())
    path = bench.save(rng.poisson(5e4 * passed), HALF, 5e4)
    radius, solid = np.hypot(bench.x - 3, bench.y + 2), np.hypot(bench.x + 20, bench.y - 9) > 9

    def rings(**options):
        done = fastel.reconstruct_scan(path, **options)
        means = [done.image[solid & (abs(radius - r) < 2)].mean() for r in range(2, 35, 4)]
        return np.ptp(means) / np.mean(means), done

    assert rings(method="fbp")[0] > 0.15
    uneven, done = rings(beam_hardening="auto")
    assert uneven < 0.02
    assert done.image[radius < 10].mean() == pytest.approx(0.0434, rel=0.1)  # that of a thin part
    assert rings(method="fbp", beam_hardening=done.report.measured["beam_hardening"])[0] < 0.02


@pytest.mark.parametrize("magnification", [1, 2])
def test_phase_retrieval_undoes_free_propagation(bench, magnification):
    """The frames come from Fresnel's integral, not from the approximation that is inverted."""
    ratio, wavelength, pixel, distance = 200, 1.23984e-6 / 20, 1e-3, 8  # mm
    ball, degrees = [(0, 0, 0, 18, 4e-4)], 3 * np.arange(121) * 120 / 121
    integrals = bench.balls(degrees[:1], ball, 64)[0]
    f = np.hypot(*np.meshgrid(np.fft.fftfreq(96, pixel), np.fft.fftfreq(64, pixel)))
    wave = np.fft.fft2(np.exp(-integrals * (1 + 1j * ratio) / 2))
    frame = np.abs(np.fft.ifft2(wave * np.exp(-1j * np.pi * wavelength * distance * f**2))) ** 2
    path = bench.save(np.tile(frame, (121, 1, 1)), degrees, 1)
    options = {"distance": distance}
    if magnification > 1:  # the same fringes, by Fresnel's scaling
        options = {"source_origin": 2 * distance, "origin_detector": 2 * distance}
    options |= {"pixel_size": pixel * magnification, "center": 47.5, "stripes": 0, "method": "fbp"}
    image = fastel.reconstruct_scan(path, paganin=ratio, energy=20, slices=32, **options).image
    assert bench.error(image * pixel, [(0, 0, 18, 4e-4)]) < 0.12
    some = fastel.reconstruct_scan(path, paganin=ratio, energy=20, slices="20:44", **options).image
    np.testing.assert_allclose(some[12], image, atol=2e-3 * image.max())
