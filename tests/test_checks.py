import numpy as np
import pytest

import fastel

GOLDEN = 90 * (np.sqrt(5) - 1)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("step", [0.5, 1.2, 2.4])
def test_degrees_get_a_warning_even_in_steps_like_golden_radians(step, dtype):
    with pytest.warns(UserWarning, match="looks like degrees"):
        fastel.ParallelBeam(np.arange(0, 360, step).astype(dtype), 8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    "step", [GOLDEN, 2 * GOLDEN, 180 - GOLDEN, 360 - 2 * GOLDEN, 111.25, 137.5]
)
def test_golden_angles_in_radians_get_none(step, dtype):
    fastel.ParallelBeam(np.deg2rad(np.arange(1000) * step).astype(dtype), 8)
