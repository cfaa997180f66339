import numpy as np
import pytest

import fastel
from fastel._volume.methods import Method


@pytest.mark.parametrize("penalty", ["patch", "auto"])
def test_a_run_resumes_with_the_penalty_that_it_chose(
    penalty, scan, chunks_of, solves, tmp_path, monkeypatch
):
    chunks_of(3)
    case, solves.fail_at = scan(), 6
    whole = fastel.reconstruct(case.data, case.A, penalty=penalty)
    with pytest.raises(KeyboardInterrupt):
        fastel.reconstruct_volume(case.data, case.A, tmp_path / "a.h5", penalty=penalty)
    monkeypatch.setattr(Method, "calibrate", None)
    resumed = fastel.reconstruct_volume(case.data, case.A, tmp_path / "a.h5", penalty=penalty)
    assert solves.slices == [6, 7, 8, 9]
    np.testing.assert_allclose(resumed, whole.image, atol=1e-4 * whole.image.max())
    assert resumed.header["parameters"]["penalty"]["type"] == type(whole.penalty).__name__
