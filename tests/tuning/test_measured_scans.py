import h5py
import numpy as np
import pytest
from PIL import Image

import fastel
from fastel.simulate import rmse


def test_a_quarter_of_the_tooths_views_predict_the_rest(real_data):
    with h5py.File(real_data / "tooth" / "tooth.h5") as file:
        raw, flat, dark = (file[f"exchange/data{k}"][:, 0, :592] for k in ("", "_white", "_dark"))
        angles = np.deg2rad(file["exchange/theta"][:])
    data = -np.log((raw - dark.mean(axis=0)) / (flat.mean(axis=0) - dark.mean(axis=0)))
    image, rest = fastel.reconstruct(data[::4], angles[::4]).image, np.arange(181) % 4 > 0
    predicted = fastel.Projector(fastel.ParallelBeam(angles[rest], 592)).forward(image)
    assert rmse(predicted, data[rest]) <= 0.0205


@pytest.mark.parametrize("step", [1, 4])
def test_the_walnut_is_closer_to_its_reference_than_fbp(real_data, step):
    sinogram, reference = (
        np.asarray(Image.open(real_data / "walnut" / name), float)
        for name in ("walnut_sinogram.png", "walnut.png")
    )
    angles = np.deg2rad(np.arange(0, 360, 3 * step))
    geometry = fastel.FanBeam(angles, 328, 110, 190, detector_spacing=0.35, center=162.75)
    data = sinogram.T[::step]
    # The reference has an arbitrary scale and offset, so correlation is the measure.
    ours, *theirs = (
        np.corrcoef(image.ravel(), reference[::-1].ravel())[0, 1]
        for image in (
            fastel.reconstruct(data, geometry).image,
            fastel.fbp(data, geometry),
            fastel.fbp(data, geometry, filter="hann"),
        )
    )
    assert ours > max(*theirs, 0.93)
