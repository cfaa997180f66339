import numpy as np
import pytest

from fastel import simulate


def test_ct_phantom_has_the_analytic_mass():
    mass = 0.3 * 0.5 + 2 * np.pi * 0.15**2 / (4 * np.log(2)) + 2 * 2 / 3 * np.pi * 0.2**2
    assert simulate.ct_phantom(400).mean() * 4 == pytest.approx(mass, rel=1e-3)


def test_shepp_logan_matches_scikit_image():
    theirs = pytest.importorskip("skimage.data").shepp_logan_phantom()
    assert np.mean(np.abs(simulate.shepp_logan(400) - theirs) < 0.01) > 0.98


def test_bone_phantom_has_its_parts():
    from scipy import ndimage

    image, bone, gaussians = simulate.bone_phantom()
    assert not (bone & gaussians).any()
    labels, count = ndimage.label(gaussians)
    assert len(set(np.bincount(labels.ravel())[1:])) == count == 6
    assert image[198:206, 200:208].max() == pytest.approx(0.6, abs=1e-3)
    assert 0.01 < image[bone & (image < 0.4)].std() < 0.05


def test_noise_is_seeded_and_has_the_right_statistics():
    clean = np.full((200, 200), 1.5)
    noisy = simulate.transmission_noise(clean, 1e4, seed=3)
    np.testing.assert_array_equal(noisy, simulate.transmission_noise(clean, 1e4, seed=3))
    assert noisy.var() == pytest.approx(np.exp(1.5) / 1e4, rel=0.03)
    counts, scale = simulate.emission_noise(clean, 4e5)
    assert (counts.mean(), counts.var(), 1.5 * scale) == pytest.approx((10, 10, 10), rel=0.03)


def test_psf_has_the_stated_width():
    counts, _ = simulate.emission_noise(np.eye(1, 21, 10), 1e12, psf=4)
    assert counts[0, 12] / counts[0, 10] == pytest.approx(0.5, abs=1e-4)


def test_rmse_and_sweep():
    truth = np.array([[3.0, 4.0, 12.0]])
    assert simulate.rmse([[3, 5, 0]], truth, mask=truth < 5) == pytest.approx(0.2)
    found = simulate.sweep(lambda factor: factor * truth, [0.5, 1.1, 2], truth)
    assert found.best == 1.1
    np.testing.assert_allclose(found.errors, [0.5, 0.1, 1])
    with pytest.raises(ValueError, match="shape"):
        simulate.rmse(truth.T, truth)
