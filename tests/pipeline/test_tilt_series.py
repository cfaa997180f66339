"""Tilt series that jitter, with their axis askew. FASTEL_TILT_SERIES sets how many are drawn."""

import os

import numpy as np
import pytest
from scipy import ndimage

import fastel

TILTS = np.arange(-60, 61, 3.0)


def needle(bench, rng, roll, shifts, lifts):
    """Layered and round, so that all its views are alike."""
    z, y, x = np.ogrid[-32:32, -32:32, -32:32]
    body = (x**2 + y**2 < (13 - 0.15 * z) ** 2) * (abs(z) < 26) * (0.02 + 0.01 * (z // 6 % 2))
    views = fastel.Projector(fastel.ParallelBeam(np.deg2rad(TILTS), 64)).forward(body)
    return np.array(
        [
            ndimage.shift(ndimage.rotate(view, roll, reshape=False, order=1), move, order=1)
            for view, *move in zip(views.swapaxes(0, 1), lifts, shifts, strict=True)
        ]
    )


def cluster(bench, rng, *moves):
    beads = rng.uniform([-28, -10, -28, 2, 0.03], [28, 10, 28, 5, 0.06], (14, 5))
    return bench.balls(TILTS, beads, 88, *moves)


def slab(bench, rng, *moves):
    beads = rng.uniform([-90, -8, -75, 2, 0.03], [90, 8, 75, 4, 0.06], (150, 5))
    return bench.balls(TILTS, beads, 128, *moves) + 0.4 / np.cos(np.deg2rad(TILTS))[:, None, None]


def aligned(bench, rng, specimen, roll):
    lines = specimen(bench, rng, roll, *rng.normal(0, 2, (2, len(TILTS))))
    np.savez(bench.folder / "s.npz", data=rng.poisson(2000 * np.exp(-lines)), angles=TILTS)
    options = {"data": "intensity", "align": True, "slices": 32, "method": "fbp"}
    return fastel.reconstruct_scan(bench.folder / "s.npz", **options).report


@pytest.mark.parametrize("seed", range(int(os.environ.get("FASTEL_TILT_SERIES", 2))))
def test_the_roll_is_found_with_the_shifts(bench, seed):
    rng, specimen = np.random.default_rng(seed), [needle, slab, cluster][seed % 3]
    roll = rng.uniform(2, 10) * rng.choice([-1, 1])
    report = aligned(bench, rng, specimen, roll)
    print(f"{specimen.__name__}: {roll:.2f} found as {report.measured.get('roll')}")
    # A slab that leaves so small a frame shows the roll less well.
    assert report.measured["roll"] == pytest.approx(roll, abs=0.7 if specimen is slab else 0.3)
    assert not report.doubted


def test_an_upright_series_is_not_turned(bench, rng):
    report = aligned(bench, rng, cluster, 0)
    assert "roll" not in report.measured
    assert not report.doubted
