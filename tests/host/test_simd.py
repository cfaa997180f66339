"""Vector operations against NumPy. test_other_cpus.py runs these on other targets too."""

import numpy as np
import pytest

from fastel import _simd as v
from fastel._jit import serial


@serial
def _permuted(values, places, out):
    lanes, at = v.width(values), v.load(places, 0)
    v.store(out, 0, v.permute(v.load(values, 0), 0, at))
    v.store(out, lanes, v.permute(v.load_pair(values, 0), 1, at))
    v.store(out, 2 * lanes, v.fraction(at))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_permute_by_definition(dtype):
    rng, lanes = np.random.default_rng(0), v.lanes(dtype)
    values, out = rng.random(2 * lanes).astype(dtype), np.empty((3, lanes), dtype)
    for _ in range(10):
        places = rng.uniform(0, 3 * lanes, lanes).astype(dtype)
        _permuted(values, places, out)
        whole = places.astype(int)
        expected = values[whole % lanes], values[(whole + 1) % (2 * lanes)], places % 1
        np.testing.assert_array_equal(out, expected)
