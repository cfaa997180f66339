"""Vector operations against NumPy. test_other_cpus.py runs these on other targets too."""

import numpy as np
import pytest

from fastel._runtime import simd as v
from fastel._runtime.jit import serial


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


@serial
def _partly(values, count, out):
    some = v.load_some(values, len(values) - count, count)
    v.store_some(out, len(out) - count, some + 1.0, count)
    return v.total(some), v.lowest(some), v.highest(some)


@serial
def _through_quads(values, places, out, sums):
    a, b, c, d = v.gather_quads(values, places, 0)
    v.store(out, 0, a + 2.0 * b + 3.0 * c + 4.0 * d)
    v.add_quads(sums, places, 0, (a, b, c, d))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_partial_vectors_and_quads_by_definition(dtype):
    lanes = v.lanes(dtype)
    values = np.arange(1, 41, dtype=dtype)
    for count in range(1, lanes + 1):
        out = np.zeros(40, dtype)
        least = values[-count] if count == lanes else 0
        assert _partly(values, count, out) == (values[-count:].sum(), least, 40)
        np.testing.assert_array_equal(out, (values + 1) * (values > 40 - count))

    places = np.random.default_rng(0).integers(0, 36, lanes)
    out, sums, index = np.empty(lanes, dtype), np.zeros(40, dtype), places[:, None] + [0, 1, 2, 3]
    _through_quads(values, places.astype(np.int32), out, sums)
    np.testing.assert_array_equal(out, values[index] @ [1, 2, 3, 4])
    np.testing.assert_array_equal(sums, values * np.bincount(index.ravel(), minlength=40))
