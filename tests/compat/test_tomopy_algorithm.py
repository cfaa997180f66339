"""fastel.compat.tomopy, called as TomoPy's documentation and source say that `recon` calls it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fastel.compat.tomopy import algorithm

THETA = np.linspace(0, np.pi, 60, endpoint=False, dtype=np.float32)
BINS, RADIUS, X, Y = 48, 8, 6, -4  # TomoPy's x runs down the rows, and y along the columns
CENTERS = np.array([24, 24, 26.5, 21.25], np.float32)


def projections(centers):
    """Exact chords of a disc of value 1, as (slices, views, bins)."""
    t = np.arange(BINS) + 0.5 - centers[:, None, None]
    t = t - (Y * np.cos(THETA) - X * np.sin(THETA))[:, None]
    return 2 * np.sqrt(np.maximum(RADIUS**2 - t * t, 0)).astype(np.float32)


def recon(centers, grid=(BINS, BINS), start=1e-6, **kwargs):
    out = np.full((len(centers), *grid), start, np.float32)
    kwargs = {"num_gridx": grid[0], "num_gridy": grid[1], "options": {}} | kwargs
    with ThreadPoolExecutor(2) as pool:
        for part in (slice(0, 3), slice(3, None))[: (len(centers) + 2) // 3]:
            tomo = projections(centers)[part]
            pool.submit(algorithm, tomo, centers[part], out[part], THETA, **kwargs).result()
    return out


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "fbp"}, {"method": "cgls", "num_iter": 15}, {"method": "mlem", "num_iter": 30}],
)
def test_disc_lands_in_place_for_each_slices_centre(options):
    given = dict(options)
    images = recon(CENTERS, (40, 44), options=given)
    assert given == options
    x, y = np.ogrid[-19.5:20, -21.5:22]
    for image in images:
        bright = image * (image > 0.3)
        centroid = (bright * x).sum() / bright.sum(), (bright * y).sum() / bright.sum()
        np.testing.assert_allclose(centroid, (X, Y), atol=0.1)
        assert image[np.hypot(x - X, y - Y) < 6].mean() == pytest.approx(1, abs=0.03)


def test_init_recon_is_the_start():
    first = recon(CENTERS[:1], method="mlem", num_iter=3)
    resumed = recon(CENTERS[:1], start=first, method="mlem", num_iter=3)
    np.testing.assert_allclose(resumed, recon(CENTERS[:1], method="mlem", num_iter=6), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "gridrec"}, "gridrec"), ({"num_iter": 5}, "num_iter"), ({"alhpa": 1}, "alhpa")],
)
def test_an_error_reaches_the_caller(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        recon(CENTERS, options=options)


def test_an_error_leaves_the_start_as_it_was():
    start, tomo = np.full((4, 9, 9), 1e-6), projections(CENTERS)
    tomo[2] = np.nan  # the slices with the two smaller centres come first
    with pytest.raises(ValueError, match="finite"):
        algorithm(tomo, CENTERS, start, THETA, method="fbp")
    assert (start == 1e-6).all()
