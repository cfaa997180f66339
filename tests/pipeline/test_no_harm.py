"""What looks like a defect and is none stays, and is named for what it is; real ones still go."""

import warnings

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import fastel
from fastel import preprocess

HALF = np.arange(120) * 1.5


def quietly(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fastel.reconstruct_scan(path, **options)


def project(image, degrees=HALF):
    return fastel.Projector(fastel.ParallelBeam(np.deg2rad(degrees), len(image))).forward(image)


@pytest.mark.parametrize("off", [0, 1])
def test_windings_stay_while_stripes_go(bench, rng, off):
    radius, turn = np.hypot(bench.x - off, bench.y), np.arctan2(bench.y, bench.x - off)
    cell = (1.5 + np.sin(2 * np.pi * radius / 5 + turn)) * (abs(radius - 21) < 15) / 96
    counts = rng.poisson(2e4 * np.exp(-project(cell + 0.05 * (abs(radius - 37) < 1))))
    path = bench.save(counts, HALF, 2e4)
    done, plain = (quietly(path, method="fbp", stripes=width) for width in (None, 0))
    assert np.linalg.norm(done.image - plain.image) < 0.01 * np.linalg.norm(plain.image)
    assert not done.report.mended
    counts[:, 70] //= 2
    striped = quietly(bench.save(counts, HALF, 2e4), method="fbp")
    assert "rings are removed" in striped.report.mended[0]
    assert striped.report.measured["stripes"] == pytest.approx(np.log(2) / 96**0.5, rel=0.15)


@pytest.mark.parametrize("place", [(0.5, -4.3), (2, -2.5), (0, 7)])
def test_a_wire_near_the_axis_stays(bench, rng, place):
    lines = bench.project(HALF, [(*place, 1.5, 0.4)]) + rng.normal(0, 0.01, (120, 96))
    assert np.abs(preprocess.remove_stripes(lines, center=47.5) - lines).max() < 0.02


def test_starved_rays_are_named_and_the_metal_is_solid(bench, rng):
    discs = [(2, 0, 38, 0.01), (15, 4, 4, 2), (-14, -7, 4, 2)]
    done = quietly(bench.save(rng.poisson(5e3 * np.exp(-bench.project(HALF, discs))), HALF, 5e3))
    (warning,) = done.report.doubted
    assert "get no photons" in warning and not done.report.mended
    assert done.image[bench.truth(discs) > 2].min() > 0.1


def test_metal_is_named_and_costs_no_view(bench, rng):
    soft = bench.project(HALF, [(0, 0, 38, 1)])
    metal = bench.project(HALF, [(17, 0, 3, 1), (-14, 2, 3, 1)])
    spectrum = (0.3, 0.027, 1.5), (0.4, 0.02, 0.7), (0.3, 0.017, 0.3)
    passed = sum(share * np.exp(-a * soft - b * metal) for share, a, b in spectrum)
    report = quietly(bench.save(rng.poisson(1e5 * passed), HALF, 1e5), method="fbp").report
    (warning,) = report.doubted
    assert "metal hardens" in warning and not report.mended


@pytest.mark.parametrize("blocked", [slice(None), slice(40)], ids=["dark", "partly"])
def test_views_that_the_user_names_are_kept(bench, rng, blocked):
    mean = 5e3 * np.exp(-bench.project(HALF))
    mean[30:33, blocked] *= 0.1
    path = bench.save(rng.poisson(mean), HALF, 5e3)
    found, named = (quietly(path, method="fbp", views=some).report for some in (None, "0:120"))
    assert "117 views" in found.facts["geometry"] and found.mended[0].endswith("30:33")
    assert "120 views" in named.facts["geometry"] and "30:33" in named.doubted[0]


@pytest.mark.parametrize(("width", "options"), [(0.7, {}), (1.5, {}), (0.7, {"roll": 1})])
def test_spots_are_cleared_in_frames_and_flats(bench, rng, width, options):
    counts = rng.poisson(1500 * np.exp(-bench.project(HALF))[:, None].repeat(9, 1))
    flats = rng.poisson(1500, (8, 9, 96))

    def spotted(frames):
        hits = (rng.random(frames.shape) < 0.001) * rng.lognormal(9, 1, frames.shape)
        return frames + gaussian_filter(hits * width**2, (0, width, width))

    options = {"method": "fbp", "slices": 4, "center": 47.5, **options}
    clean = bench.error(quietly(bench.save(counts, HALF, flats), **options).image)
    path = bench.save(spotted(counts), HALF, spotted(flats))
    done, kept = (quietly(path, no_zingers=off, **options) for off in (False, True))
    assert bench.error(done.image) < 1.1 * clean < bench.error(kept.image) / 1.2
    assert "bright spots" in done.report.mended[0] and not done.report.doubted


@pytest.mark.parametrize("step", [1, 6])
def test_cracks_are_no_spots(bench, rng, step):
    block = 0.03 * (np.hypot(bench.x, bench.y) < 40) * (abs(bench.x - 9.5) > 0.6)
    counts = rng.poisson(1e4 * np.exp(-project(block, HALF[::step])))
    path = bench.save(counts, HALF[::step], 1e4)
    done, kept = (quietly(path, method="fbp", no_zingers=off) for off in (False, True))
    np.testing.assert_array_equal(done.image, kept.image)


@pytest.mark.parametrize("flats", [2, 5])
def test_a_hot_spot_costs_no_flat(bench, rng, flats):
    counts, frames = rng.poisson(2e3 * np.exp(-bench.project(HALF))), np.full((flats, 1, 96), 2e3)
    frames = rng.poisson(frames)
    clean = quietly(bench.save(counts, HALF, frames), method="fbp", stripes=0).image
    frames[1, 0, 30:34] = 60000
    done = quietly(bench.save(counts, HALF, frames), method="fbp", stripes=0)
    assert not done.report.mended
    assert bench.error(done.image) < 1.05 * bench.error(clean)


def test_ruined_rays_of_either_sign_cost_a_scan_little(bench, rng):
    counts = rng.poisson(5e3 * np.exp(-bench.project(HALF)))
    clean = bench.error(quietly(bench.save(counts, HALF, 5e3)).image)
    ruined = np.where(
        rng.random(counts.shape) < 0.01, rng.integers(500, 5000, counts.shape), counts
    )
    path = bench.save(ruined, HALF, 5e3)
    found, kept = (bench.error(quietly(path, no_zingers=off).image) for off in (False, True))
    assert found < 1.15 * clean < kept


def test_hardening_is_not_guessed_from_a_short_arc(bench, rng):
    lengths = bench.project(HALF[:60], [(3, -2, 38, 1), (-20, 9, 6, -1)])
    counts = rng.poisson(2e4 * (np.exp(-0.06 * lengths) + np.exp(-0.02 * lengths)))
    path, options = bench.save(counts, HALF[:60], 4e4), {"method": "fbp", "center": 47.5}
    done = quietly(path, beam_hardening="auto", **options)
    assert "beam hardening is not corrected" in done.report.doubted[-1]
    np.testing.assert_array_equal(done.image, quietly(path, **options).image)


@pytest.mark.parametrize("wall", [46, 56])
def test_a_pipe_that_fills_the_field_is_no_air(bench, rng, wall):
    discs = [
        (0, 0, wall + 2, 0.02),
        (0, 0, wall - 2, -0.016),
        (9, -5, 22, 0.02),
        (-25, 20, 6, 0.02),
    ]
    path = bench.save(rng.poisson(1e4 * np.exp(-bench.project(HALF, discs))), HALF, 1e4)
    done, plain = (quietly(path, method="fbp", center=47.5, no_air=off) for off in (False, True))
    assert np.linalg.norm(done.image - plain.image) < 0.01 * np.linalg.norm(plain.image)
