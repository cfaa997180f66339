import pytest

import fastel.compat.astra as ours


@pytest.fixture(autouse=True)
def free_astra_objects():
    yield
    ours.clear()
    ours.matrix.clear()
