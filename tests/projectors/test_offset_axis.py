"""Filtered back-projection of a uniform body, with the axis near the detector's edge."""

import numpy as np
import pytest

import fastel

ANGLES = np.arange(240) * np.pi / 120


@pytest.mark.parametrize("kind", ["parallel", "fan", "cone"])
@pytest.mark.parametrize(("bins", "center"), [(96, 2.4), (96, 87.8), (256, 7.2), (256, 20.3)])
def test_there_is_no_ring_or_hole_at_the_axis(kind, bins, center):
    far = 1e6 if kind == "parallel" else 2 * bins
    fan = np.arctan((np.arange(bins) - center) / far)
    away = far * np.sin(fan) - 5 * np.cos(ANGLES[:, None] - fan)
    data = 0.02 * np.sqrt(np.maximum((0.7 * bins) ** 2 - away**2, 0))
    if kind == "cone":
        A = fastel.Projector(fastel.ConeBeam(ANGLES, (4, bins), far, 0, 1, center), (2, 48, 48))
        data = np.stack([data] * 4)
    elif kind == "fan":
        A = fastel.Projector(fastel.FanBeam(ANGLES, bins, far, far, 2, center), 48)
    else:
        A = fastel.Projector(fastel.ParallelBeam(ANGLES, bins, 1, center), 48)
    np.testing.assert_allclose(fastel.fbp(data, A), 0.01, rtol=0.05)
