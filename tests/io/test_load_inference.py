import numpy as np
import pytest
import tifffile

import fastel


@pytest.mark.parametrize("views", [90, 91])
@pytest.mark.parametrize("arc", [180, 360])
@pytest.mark.parametrize("endpoint", [False, True])
def test_the_data_show_whether_a_range_includes_its_end(tmp_path, discs, views, arc, endpoint):
    angles = np.deg2rad(np.linspace(0, arc, views, endpoint=endpoint))
    noise = np.random.default_rng(0).normal(0, 0.002, (views, 128))
    np.save(tmp_path / "a.npy", np.exp(-discs(angles, center=70.3)) + noise)
    scan = fastel.load(tmp_path / "a.npy", angles=f"0:{arc}")
    np.testing.assert_allclose(scan.angles, angles)
    assert "as the data show" in scan.notes[-1]
    forced = fastel.load(tmp_path / "a.npy", angles=f"0:{arc}", endpoint=not endpoint)
    assert np.isclose(forced.angles[-1], np.deg2rad(arc)) != endpoint


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("intensity", [False, True])
def test_the_data_show_the_axes_of_a_square_sinogram(tmp_path, discs, transposed, intensity):
    angles = np.arange(128) * np.pi / 128
    sinogram = np.exp(-discs(angles)) if intensity else discs(angles)
    np.save(tmp_path / "a.npy", sinogram.T if transposed else sinogram)
    scan = fastel.load(tmp_path / "a.npy", angles=angles)
    np.testing.assert_array_equal(scan.projections[:, 0], sinogram)


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 0, 1), (1, 2, 0)])
@pytest.mark.parametrize("listed", [False, True])
def test_the_data_show_the_axes_of_a_stack(tmp_path, discs, order, listed):
    angles = np.arange(60) * np.pi / 60
    frames = np.stack([discs(angles, radius=r) for r in range(30, 55, 5)], axis=1)
    np.save(tmp_path / "a.npy", frames.transpose(order))
    scan = fastel.load(tmp_path / "a.npy", angles=angles if listed else "0:180")
    np.testing.assert_array_equal(scan.projections, frames)


def test_pages_that_look_like_sinograms_need_the_option(tmp_path, discs):
    angles = np.arange(60) * np.pi / 60
    stack = np.stack([discs(angles, radius=r) for r in range(30, 55, 5)])
    tifffile.imwrite(tmp_path / "a.tif", stack)
    with pytest.raises(ValueError, match="--axes"):
        fastel.load(tmp_path / "a.tif", angles="0:180")
    scan = fastel.load(tmp_path / "a.tif", angles="0:180", axes="slices,views,detectors")
    np.testing.assert_array_equal(scan.projections, stack.swapaxes(0, 1))
    with pytest.raises(ValueError, match="axes must list"):
        fastel.load(tmp_path / "a.tif", axes="views,columns")


@pytest.mark.parametrize("turned", [False, True])
def test_frames_are_turned_only_if_their_rows_cannot_be_slices(tmp_path, discs, turned):
    angles = np.arange(48) * np.pi / 24
    z, y, x = np.ogrid[-17.5:18, -31.5:32, -31.5:32]
    screw = 0.08 * np.clip(12 + 2 * np.sin(1.2 * z + np.arctan2(y, x)) - np.hypot(x, y), 0, 1)
    lines = fastel.Projector(fastel.ConeBeam(angles, (24, 64), 100, 0), screw.shape).forward(screw)
    frames = np.exp(-(np.stack([discs(angles, 64, radius=24)] * 24) if turned else lines))
    np.save(tmp_path / "a.npy", frames.transpose((1, 2, 0) if turned else (1, 0, 2)))
    assert fastel.load(tmp_path / "a.npy", angles=angles).projections.shape == (48, 24, 64)
