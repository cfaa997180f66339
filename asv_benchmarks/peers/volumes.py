"""Peak memory and time of out-of-core runs, each in a process of its own.

The input is a gzip HDF5 file of projections, as instruments write them, so it is decoded first.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import psutil

SIDE, VIEWS = 128, 60
BUDGET = 32_000_000
SLICES = 200
ITERATIONS = 4


def lines():
    """Yield the report, line by line."""
    yield (
        f"reconstruct_volume, {SIDE} x {SIDE} slices from {VIEWS} views, automatic alpha, "
        f"at most {ITERATIONS} iterations, a budget of {BUDGET / 1e6:.0f} MB"
    )
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for n_slices in (SLICES, 10 * SLICES):
            path = Path(folder, f"{n_slices}.h5")
            _write_scan(path, n_slices)
            if not runs:
                _in_child(path, "warm")  # so that the compiler's memory is not counted
            runs.append(run := _in_child(path, "measure"))
            yield (
                f"  {n_slices:5} slices: {run['seconds']:5.1f} s, peak {run['peak'] / 1e6:.0f} MB, "
                f"{(run['peak'] - run['idle']) / 1e6:.1f} MB above idle"
            )
    few, many = runs
    yield (
        f"  ten times the slices: {many['seconds'] / few['seconds']:.1f} times the time, "
        f"{many['peak'] / few['peak']:.2f} times the peak memory"
    )
    yield (
        f"  a volume of {10 * SLICES * SIDE**2 * 4 / BUDGET:.1f} times the budget "
        f"used {(many['peak'] - many['idle']) / BUDGET:.0%} of the budget"
    )


def _write_scan(path, n_slices):
    import fastel

    A = fastel.Projector(fastel.ParallelBeam(np.arange(VIEWS) * np.pi / VIEWS, SIDE))
    clean = A.forward(fastel.simulate.ct_case(SIDE, views=VIEWS).area_truth)
    random = np.random.default_rng(0)
    shape = (n_slices, *clean.shape)
    with h5py.File(path, "w") as file:
        file["angles"] = A.geometry.angles
        chunks = (n_slices, 1, shape[2])
        data = file.create_dataset("data", shape, "f4", chunks=chunks, compression=1)
        for view, profile in enumerate(clean):
            data[:, view] = profile + random.normal(0, 0.005 * clean.max(), shape[::2])


def _in_child(path, task):
    command = [sys.executable, __file__, str(path), task]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def _peak():
    # On Linux, getrusage would include what the parent held when it forked.
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measure(path, task):
    import fastel

    with h5py.File(path) as file:
        data, angles = file["data"], file["angles"][()]
        # The idle process has its libraries and kernels loaded, by a run on one small slice.
        small = np.ascontiguousarray(data[:1, ::3, ::4])
        fastel.reconstruct_volume(small, angles[::3], f"{path}.small.h5", overwrite=True)
        if task == "warm":
            data = data[:40]
        idle, start = psutil.Process().memory_info().rss, time.perf_counter()
        fastel.reconstruct_volume(
            data, angles, f"{path}.{task}.h5", memory=BUDGET, iterations=ITERATIONS
        )
    return {"seconds": time.perf_counter() - start, "idle": idle, "peak": _peak()}


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(_measure(*sys.argv[1:])))
    else:
        print(*lines(), sep="\n")
