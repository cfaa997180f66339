import numpy as np

from fastel._runtime.pool import empty, recycling

LARGE = (1024, 512)


def test_memory_is_reused_only_once_its_last_view_is_gone():
    with recycling():
        first = empty(LARGE, "f4")
        address, view = first.ctypes.data, first[5:].T.view("i4")[::2]
        del first
        second = empty(LARGE, "f4")
        assert not np.shares_memory(second, view)
        del view
        assert empty(LARGE[::-1], "f4").ctypes.data == address


def test_an_array_outlives_the_recycling():
    with recycling():
        (kept := empty(LARGE, "f4")).fill(1)
    with recycling():
        empty(LARGE, "f4").fill(2)
    assert (kept == 1).all() and kept.flags.carray
