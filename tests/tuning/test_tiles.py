import numpy as np
import pytest
from scipy import ndimage

import fastel
from fastel._tuning import tiles
from fastel.simulate import rmse


@pytest.mark.parametrize("kind", ["half turn", "full turn, shuffled and weighted"])
def test_tiles_choose_as_good_an_alpha_as_the_whole_slice(kind, monkeypatch):
    random, side = np.random.default_rng(0), 288
    grains = ndimage.gaussian_filter(random.normal(size=(2 * side,) * 2), 6) > 0
    fine = grains * (np.hypot(*np.indices(grains.shape) - side) < 0.9 * side)
    angles, weights = np.arange(300) * np.pi / 300, None
    if kind != "half turn":
        angles = random.permutation(np.append(angles, angles + np.pi) + 0.3)
        weights = random.uniform(0.3, 3, (600, side))
        weights[:, 100] = 0
    geometry = fastel.ParallelBeam(angles, side, 0.1, center=146.3)
    data = fastel.Projector(geometry, fine.shape, 0.05).forward(fine)
    data += random.normal(0, 0.3, data.shape) / (1 if weights is None else np.sqrt(weights + 1e-4))

    whole = fastel.reconstruct(data, geometry, weights=weights)
    monkeypatch.setattr(tiles, "_SIDE", 40)
    tiled = fastel.reconstruct(data, geometry, weights=weights)
    truth = fine.reshape(side, 2, side, 2).mean(axis=(1, 3))
    assert tiled.alpha != whole.alpha
    assert rmse(tiled.image, truth) < 1.02 * rmse(whole.image, truth)
