import threading

import numpy as np
import pytest

from fastel._runtime.jit import parallel, split
from fastel._runtime.threads import each, thread_count


def test_nested_work_comes_back_in_order():
    rows = each(lambda row: each(lambda column: 10 * row + column, range(5)), range(7))
    assert rows == [[10 * row + column for column in range(5)] for row in range(7)]


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_stops_the_rest(failing):
    failed, begun = threading.Event(), []

    def work(item):
        begun.append(item)
        if item == failing:
            raise KeyError(item)
        if thread_count() < threads:  # so another thread runs beside this one
            assert failed.wait(30)

    threads = thread_count()
    with pytest.raises(KeyError):
        each(work, range(100), 2, failed)
    assert len(begun) <= 2


def test_each_share_of_a_balanced_kernel_runs_once():
    @parallel(balance=True)
    def count(worker, visits, shares):
        shares[0] = worker[1]
        for i in split(worker, len(visits)):
            visits[i] += 1

    visits, shares = np.zeros(thread_count() * 2**19 + 1, np.uint8), np.zeros(1, int)
    count(visits, shares)
    assert (visits == 1).all()
    assert shares[0] > thread_count() or thread_count() == 1
