import numpy as np
import pytest

import fastel.compat.astra as ours


@pytest.fixture(autouse=True)
def free_astra_objects():
    yield
    ours.clear()
    ours.matrix.clear()


@pytest.fixture
def assert_same():
    """A comparison of lists of geometries, numbers and arrays, to float32's precision."""

    def check(mine, theirs):
        if isinstance(theirs, dict):
            assert mine.keys() == theirs.keys()
            check([mine[key] for key in theirs], list(theirs.values()))
        elif isinstance(theirs, list):
            for pair in zip(mine, theirs, strict=True):
                check(*pair)
        elif isinstance(theirs, str):
            assert mine == theirs
        else:
            np.testing.assert_allclose(mine, theirs, rtol=1e-4, atol=1e-5)

    return check
