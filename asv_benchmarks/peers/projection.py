"""Forward plus adjoint projection against ASTRA."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import fastel
from fastel._runtime import simd as v
from fastel._runtime.jit import parallel
from fastel._runtime.threads import thread_count, thread_limit

from .timing import astra_operator, half_turn, median_time, race_table, table, turns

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


def _there_and_back(A, slices=1, threads=None):
    images = np.random.default_rng(0).random((slices, *A.image_shape), np.float32)

    def call():
        with thread_limit(threads or thread_count()):
            return A.adjoint(A.forward(images))[0]

    return call


def _rounds(calls, rounds):
    """By round, the seconds of ASTRA's call and the median of ours that follow it."""
    times, results = turns(calls, rounds)
    if (gap := fastel.simulate.rmse(results[1], results[0])) > 2e-3:
        raise AssertionError(f"the results differ by {gap:.1e}, so their times cannot be compared")
    return times[:, 0], np.median(times[:, 1:], axis=1)


def _race(A, slices=1):
    """ASTRA's seconds and ours, for each slice."""
    image, peer = np.random.default_rng(0).random(A.image_shape, np.float32), astra_operator(A)
    calls = [_there_and_back(A, slices)] * (8 if slices == 1 else 2)
    theirs, ours = _rounds([lambda: peer.BP(peer.FP(image)), *calls], 9)
    return theirs, ours / slices


def projectors():
    rows = [(f"parallel, {k}", "ASTRA", *_race(_projector(k))) for k in KERNELS]
    for target, variables in TARGETS.items():
        child = subprocess.check_output(
            [sys.executable, "-m", __name__], env=os.environ | variables
        )
        for (case, peer, theirs, _), ours in zip(rows[:3], json.loads(child), strict=True):
            rows.append((f"{case}, compiled for {target}", peer, theirs, ours))
    race_table(rows)


def fan_beam():
    """One slice. ASTRA has no linear kernel for a fan."""
    race_table((f"fan, {k}", "ASTRA", *_race(_projector(k, fan=True))) for k in KERNELS[1:])


def small_calls():
    """A new geometry, a new projector and one projection, against the same in ASTRA."""
    import astra

    def row(size, views, fan):
        image, angles = np.ones((size, size), np.float32), half_turn(views) + 0.01
        bins, distances = size * 3 // 2 + 1, (2.0 * size, 0.0) if fan else ()

        def theirs():
            scan = astra.create_proj_geom(
                "fanflat" if fan else "parallel", 1.0, bins, angles, *distances
            )
            kernel = "line_fanflat" if fan else "linear"
            projector = astra.create_projector(kernel, scan, astra.create_vol_geom(size, size))
            handle, sinogram = astra.create_sino(image, projector)
            astra.data2d.delete(handle)
            astra.projector.delete(projector)
            return sinogram

        def ours():
            geometry = (fastel.FanBeam if fan else fastel.ParallelBeam)(angles, bins, *distances)
            return fastel.Projector(geometry, size, 1.0, "siddon" if fan else "linear").forward(
                image
            )

        case = f"{'fan' if fan else 'parallel'}, {size} x {size}, {views} views"
        # In rounds of many calls, as one is shorter than the scheduler's hiccups.
        times = _rounds([theirs, ours], 200)
        return case, "ASTRA", *np.median(np.reshape(times, (2, 5, -1)), axis=2)

    race_table(row(size, 30, fan) for size in (32, 64) for fan in (False, True))


def scaling():
    def row(kernel):
        one, every = (_there_and_back(_projector(kernel), threads=n) for n in (1, None))
        jobs = [_there_and_back(_projector(kernel), threads=1) for _ in range(threads)]

        def separate():
            list(pool.map(lambda job: job(), jobs))

        large = _there_and_back(_projector(kernel, 2048))
        # In runs, as a solver calls them: a host may take a while to give an idle core back.
        times = turns([large, *np.repeat([one, every, separate], 16)], 7)[0]
        # Medians: the best of one thread needs one quiet core, and the best of all needs all.
        one, every, separate = map(np.median, np.split(times[:, 1:], 3, axis=1))
        return kernel, one / every, threads * one / separate, np.median(times[:, 0]) / 16 / every

    # Jobs that share nothing show what the machine gives: virtual cores may share a real one.
    header = ("all threads over one", "separate jobs over one", "cost of a pixel, 2048 over 512")
    with ThreadPoolExecutor(threads := thread_count()) as pool:
        table(("kernel", *header), map(row, KERNELS))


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
    seconds = median_time(lambda: _multiply_and_add(values, rounds))
    limit = thread_count() * rounds * 3 * v.BLOCK_REGISTERS * v.lanes(np.float32) / seconds
    rate = 2 * 512**2 * 360 / np.median(rows[0][3])
    print(
        f"`linear` makes {rate / 1e9:.1f} G pixel-view updates a second. At two FMAs each, that is "
        f"{2 * rate / limit:.0%} of the cores' measured limit of {limit / 1e9:.0f} G."
    )


if __name__ == "__main__":
    print(json.dumps([median_time(_there_and_back(_projector(k)), 25) for k in KERNELS]))
