import numpy as np
import pytest

import fastel
from fastel import simulate
from fastel._projectors import gridding, system_of


def degrees(*arguments):
    return np.deg2rad(np.arange(*arguments))


def blobs(size=96):
    x, y = np.meshgrid(*[np.linspace(-1, 1, size)] * 2)
    spots = ((0.3, -0.2, 0.2), (-0.45, 0.3, 0.1), (0.1, 0.6, 0.08))
    return sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / width**2) for a, b, width in spots)


SCANS = {
    "half turn": fastel.ParallelBeam(degrees(180), 110, 0.9, 52.3),
    "both ends": fastel.ParallelBeam(degrees(181), 100),
    "three quarters": fastel.ParallelBeam(degrees(270), 100),
    "uneven": fastel.ParallelBeam(np.random.default_rng(0).uniform(0, 9, 500), 100),
    "offset axis": fastel.ParallelBeam(degrees(360), 66, 1.0, 53.4),
    "fan": fastel.FanBeam(degrees(360), 130, 150, 100, 1.5, 62.2),
    "short fan": fastel.FanBeam(degrees(50, 280), 130, 150, 100, 1.5),
    "offset fan": fastel.FanBeam(degrees(360), 85, 150, 100, 1.5, 15.7),
}
SCANS["fan vectors"] = fastel.FanVectors(SCANS["fan"]._vectors() * [1, 1, 1, 1, -1, -1], 130)


@pytest.mark.parametrize("name", SCANS)
def test_recovers_a_smooth_object(name):
    A = fastel.Projector(SCANS[name], (96, 96), 1.0, "strip")
    assert simulate.rmse(fastel.fbp(A.forward(blobs()), A), blobs()) < 0.025


@pytest.mark.parametrize("name", ["ramp", "shepp-logan", "cosine", "hamming", "hann"])
def test_filters_agree_with_scikit_image(name):
    transform = pytest.importorskip("skimage.transform")
    geometry = fastel.ParallelBeam(degrees(180), 97)
    sinogram = fastel.Projector(geometry).forward(simulate.shepp_logan(97))
    theirs = transform.iradon(sinogram.T, np.arange(180), filter_name=name)
    inside = np.hypot(*(np.indices((97, 97)) - 48)) < 46
    assert simulate.rmse(fastel.fbp(sinogram, geometry, filter=name), theirs, mask=inside) < 0.012


def test_an_object_past_the_detector_gets_no_bright_rim():
    t = np.arange(80) - 39.5
    image = fastel.fbp(np.tile(2 * np.sqrt(55**2 - t**2), (120, 1)), degrees(0, 180, 1.5))
    assert np.abs(image[np.hypot(t, t[:, None]) < 39] - 1).max() < 0.3


def test_a_large_slice_by_gridding_is_as_true_as_by_ray_tracing(monkeypatch):
    geometry = fastel.ParallelBeam(degrees(0, 360, 0.45), 470, 0.5, 251.3)
    truth = simulate.ct_phantom(440)[20:]
    data = fastel.Projector(geometry, truth.shape, 0.5, "strip").forward(truth)
    gridded = fastel.fbp(data, fastel.Projector(geometry, truth.shape, 0.5))
    monkeypatch.setattr(gridding, "cheaper", lambda *_: None)
    traced = fastel.fbp(data, fastel.Projector(geometry, truth.shape, 0.5))
    assert 1e-4 < simulate.rmse(gridded, traced) < 0.01
    assert simulate.rmse(gridded, truth) < 1.01 * simulate.rmse(traced, truth)
    assert gridded.mean() == pytest.approx(traced.mean(), rel=1e-4)


@pytest.mark.parametrize(
    ("geometry", "shape", "slices"),
    [
        (fastel.ParallelBeam(degrees(0, 360, 4.8), 47, 0.5, 31.3), (41, 44), 10),
        (fastel.ParallelBeam(degrees(0, 180, 2), 150, 0.2, 70.0), (70, 37), 11),
        (fastel.ParallelBeam(degrees(5, 200, 3), 16, 1.7), (30, 30), 3),
    ],
)
def test_a_gridded_stack_is_its_slices_in_float32(geometry, shape, slices, monkeypatch):
    """Blocks have their own transforms, and single slices use SciPy's."""
    monkeypatch.setattr(gridding, "cheaper", gridding.Gridded)
    A = fastel.Projector(geometry, shape, 0.5)
    assert system_of(A).block_bytes(slices)
    data = np.random.default_rng(0).random((slices, *A.sinogram_shape), np.float32)
    data *= np.logspace(-6, 6, slices, dtype=np.float32)[:, None, None]
    for image, sinogram in zip(fastel.fbp(data, A, filter="cosine"), data, strict=True):
        assert simulate.rmse(image, fastel.fbp(sinogram, A, filter="cosine")) < 2e-5
