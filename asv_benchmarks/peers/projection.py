"""Forward plus adjoint projection against ASTRA."""

import json
import os
import subprocess
import sys

import numpy as np

import fastel
from fastel import _simd as v
from fastel._jit import parallel, thread_count, thread_limit

from .timing import astra_operator, best, half_turn, race_table, table

KERNELS = ("linear", "siddon", "strip")
TARGETS = {
    "AVX2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"},
    "generic CPU": {"NUMBA_CPU_NAME": "generic"},
}


def _projector(kernel, size=512, fan=False):
    angles = half_turn(360)
    if fan:
        return fastel.Projector(
            fastel.FanBeam(2 * angles, size, 2 * size, size, 1.5), kernel=kernel
        )
    return fastel.Projector(fastel.ParallelBeam(angles, size), kernel=kernel)


def _ours(A, slices=1, repeats=25):
    """Seconds for each slice, and the first slice's result."""
    images = np.random.default_rng(0).random((slices, *A.image_shape), np.float32)
    seconds, result = best(lambda: A.adjoint(A.forward(images)), repeats)
    return seconds / slices, result[0]


def _race(A, slices=1):
    image = np.random.default_rng(0).random(A.image_shape, np.float32)
    peer = astra_operator(A)
    theirs, expected = best(lambda: peer.BP(peer.FP(image)), 2)
    seconds, result = _ours(A, slices, 25 if slices == 1 else 4)
    if (gap := fastel.simulate.rmse(result, expected)) > 2e-3:
        raise AssertionError(f"the results differ by {gap:.1e}, so their times cannot be compared")
    return theirs, seconds


def projectors():
    rows = [(f"parallel, {k}", "ASTRA", *_race(_projector(k))) for k in KERNELS]
    for target, variables in TARGETS.items():
        child = subprocess.check_output(
            [sys.executable, "-m", __name__], env=os.environ | variables
        )
        for (case, peer, theirs, _), ours in zip(rows[:3], json.loads(child), strict=True):
            rows.append((f"{case}, compiled for {target}", peer, theirs, ours))
    rows += [(f"fan, {k}", "ASTRA", *_race(_projector(k, fan=True))) for k in KERNELS[1:]]
    race_table(rows)


def scaling():
    def row(kernel):
        small = _projector(kernel)
        with thread_limit(1):
            one = _ours(small)[0]
        all_threads, large = _ours(small)[0], _ours(_projector(kernel, 2048), repeats=4)[0]
        return kernel, one / all_threads, large / 16 / all_threads

    table(("kernel", "all threads over one", "cost of a pixel, 2048 over 512"), map(row, KERNELS))


@parallel
def _multiply_and_add(worker, values, rounds):
    a = b = c = v.load_block(values, 0)
    factor = values[0]
    for _ in range(rounds):
        a, b, c = v.fma(a, factor, 1.0), v.fma(b, factor, 2.0), v.fma(c, factor, 3.0)
    v.store(values, 128 * (worker[0] + 1), a + b + c)


def stacks():
    cases = [("parallel, linear", "linear", False), ("parallel, strip", "strip", False)]
    rows = [
        (f"{name}, for each of 64 slices", "ASTRA", *_race(_projector(kernel, fan=fan), 64))
        for name, kernel, fan in (*cases, ("fan, siddon", "siddon", True))
    ]
    race_table(rows)
    values, rounds = np.full(128 * (thread_count() + 1), 0.5, np.float32), 10**7
    seconds = best(lambda: _multiply_and_add(values, rounds))[0]
    limit = thread_count() * rounds * 3 * v.BLOCK_REGISTERS * v.lanes(np.float32) / seconds
    rate = 2 * 512**2 * 360 / rows[0][3]
    print(
        f"`linear` makes {rate / 1e9:.1f} G pixel-view updates a second. At two FMAs each, that is "
        f"{2 * rate / limit:.0%} of the cores' measured limit of {limit / 1e9:.0f} G."
    )


if __name__ == "__main__":
    print(json.dumps([_ours(_projector(kernel))[0] for kernel in KERNELS]))
