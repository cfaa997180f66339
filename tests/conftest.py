import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of measured scans, which is not part of the repository."""
    folder = os.environ.get("FASTEL_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set FASTEL_TEST_DATA to the folder of real scans")
    return Path(folder)


def pytest_configure():
    if width := os.environ.get("FASTEL_TEST_REGISTER_BYTES"):
        from fastel import _simd

        _simd.REGISTER_BYTES = _simd.target.REGISTER_BYTES = int(width)
