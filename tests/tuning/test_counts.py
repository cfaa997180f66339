"""The defaults for counts, against filtered OSEM."""

import numpy as np
import pytest
from scipy import ndimage

import fastel

SIZE, PSF = 64, 1.7
A = fastel.Projector(fastel.ParallelBeam(np.linspace(0, np.pi, 72, endpoint=False), SIZE))
X = np.arange(SIZE) - (SIZE - 1) / 2
BODY = np.hypot(X / 29, X[:, None] / 24) < 1
LESION = np.hypot(X - 8.5, X[:, None] - 4.5) < 1.7
ORGAN = np.hypot(X + 18, X[:, None]) < 5
FLAT = ndimage.binary_erosion(BODY & ~LESION & ~ORGAN, iterations=5)


def draws(level, organ=1):
    activity = level * (BODY + 3.0 * LESION + (organ - 1) * ORGAN)
    mean = ndimage.gaussian_filter1d(A.forward(activity), PSF / 2.355) + 10 * level
    counts = np.random.default_rng(0).poisson(mean, (6, *mean.shape))
    return counts, {"psf": PSF, "background": 10 * level}


def noise_and_contrast(images):
    level = images[:, FLAT].mean()
    return images[:, FLAT].std() / level, images[:, LESION].mean() / level - 1


@pytest.mark.parametrize(("level", "organ"), [(0.25, 1), (5, 1), (1, 50)])
def test_a_lesion_survives_with_no_more_noise_and_a_steady_alpha(level, organ):
    counts, model = draws(level, organ)
    results = [fastel.reconstruct(one, A, noise="poisson", **model) for one in counts]
    osem = fastel.mlem(counts, A, subsets=12, iterations=4, post_filter=2, **model).image
    noise, contrast = noise_and_contrast(np.array([result.image for result in results]))
    their_noise, their_contrast = noise_and_contrast(osem)
    assert noise < their_noise
    assert contrast > 0.85 * their_contrast
    alphas = [result.alpha for result in results]
    assert max(alphas) < 1.2 * min(alphas)


def test_the_relative_difference_prior_comes_out_like_filtered_osem():
    counts, model = draws(1)
    ours = fastel.reconstruct(counts, A, noise="poisson", penalty="rdp", **model).image
    osem = fastel.mlem(counts, A, subsets=12, iterations=4, post_filter=2, **model).image
    noise, contrast = np.divide(noise_and_contrast(ours), noise_and_contrast(osem))
    assert noise < 1
    assert contrast > 0.85


def test_a_hot_organ_does_not_move_the_edge_scale():
    scales = []
    for organ in (1, 100):
        counts, model = draws(1, organ)
        result = fastel.reconstruct(counts[0], A, noise="poisson", iterations=1, **model)
        scales.append(result.penalty.scale)
    assert scales[1] == pytest.approx(scales[0], rel=0.3)


def test_the_post_filter_has_its_width_and_keeps_the_total():
    counts = A.forward(np.pad([[1e4]], (31, 32)))
    sharp, smooth = (fastel.mlem(counts, A, iterations=9, post_filter=w).image for w in (None, 5))
    spread = [np.average((X + 0.5) ** 2, weights=image.sum(axis=0)) for image in (sharp, smooth)]
    assert smooth.sum() == pytest.approx(sharp.sum(), rel=1e-5)
    assert np.sqrt(spread[1] - spread[0]) == pytest.approx(5 / 2.355, rel=0.01)
