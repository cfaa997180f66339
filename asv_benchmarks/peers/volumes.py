"""Peak memory and time of out-of-core runs, each in a process of its own.

The input is an HDF5 file of projections, as instruments write them, so it is decoded first.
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
CONE = {"cone": True, "pixel_size": 2.0}  # with both distances at 2.5 widths: a fan of 23 degrees


def out_of_core():
    """The time and the peak memory of a stack, and of one ten times as deep."""
    print(
        f"reconstruct_volume, {SIDE} x {SIDE} slices from {VIEWS} views, automatic alpha, "
        f"at most {ITERATIONS} iterations, a budget of {BUDGET / 1e6:.0f} MB"
    )
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for n_slices in (SLICES, 10 * SLICES):
            path = Path(folder, f"{n_slices}.h5")
            _write_scan(path, n_slices)
            if not runs:
                _in_child(_stack, path, "warm")  # so that the compiler's memory is not counted
            runs.append(run := _in_child(_stack, path, "measure"))
            print(
                f"- {n_slices:5} slices: {run['seconds']:5.1f} s, peak {run['peak'] / 1e6:.0f} MB, "
                f"{(run['peak'] - run['idle']) / 1e6:.1f} MB above idle"
            )
    few, many = runs
    print(
        f"- ten times the slices: {many['seconds'] / few['seconds']:.1f} times the time, "
        f"{many['peak'] / few['peak']:.2f} times the peak memory"
    )
    print(
        f"- a volume of {10 * SLICES * SIDE**2 * 4 / BUDGET:.1f} times the budget "
        f"used {(many['peak'] - many['idle']) / BUDGET:.0%} of the budget"
    )


def cone_budget(side=384, views=240):
    """The peak memory of FDK from raw frames, under a budget of a quarter of the volume."""
    from .timing import table  # here, as the children run this file alone

    budget = side**3
    with tempfile.TemporaryDirectory() as folder:
        small, path = Path(folder, "small.h5"), Path(folder, "cone.h5")
        _write_raw(small, 48, 48, 60)
        _write_raw(path, side, side, views)
        _in_child(_cone, small, small, 10**9)
        runs = {size: _in_child(_cone, small, path, size) for size in (budget, 100 * budget)}
        slabs, whole = (np.load(f"{path}.{size}.npy") for size in runs)
    print(f"reconstruct_scan by FDK, {side}^3 ({4 * budget / 1e6:.0f} MB) from {views} views\n")
    table(
        ("budget (MB)", "peak above idle (MB)", "seconds, once"),
        ((size // 10**6, (r["peak"] - r["idle"]) / 1e6, r["seconds"]) for size, r in runs.items()),
    )
    print(f"They differ by at most {np.abs(slabs - whole).max() / whole.max():.1g} of the peak.\n")


def _write_raw(path, rows, side, views):
    """Noisy counts behind some balls in a cone beam, as DXchange."""
    random = np.random.default_rng(0)
    balls = random.uniform([-0.25, -0.25, -0.3, 0.04], [0.25, 0.25, 0.3, 0.12], (12, 4))
    balls *= [side, side, rows, side]
    angles = np.arange(views) * 2 * np.pi / views
    u, v = np.arange(side) - (side - 1) / 2, np.arange(rows)[:, None] - (rows - 1) / 2
    far = side * 2.5
    ray = np.stack(np.broadcast_arrays(u, far, v), axis=-1)
    ray /= np.linalg.norm(ray, axis=-1, keepdims=True)
    with h5py.File(path, "w") as file:
        file["exchange/theta"] = np.rad2deg(angles)
        file["exchange/data_white"] = np.full((1, rows, side), 20_000, "u2")
        shape = (views, rows, side)
        data = file.create_dataset("exchange/data", shape, "u2", chunks=(1, rows, side))
        for view, (cos, sin) in enumerate(zip(np.cos(angles), np.sin(angles), strict=True)):
            path_length = 0
            for x, y, z, radius in balls:
                centre = np.array([x * cos + y * sin, far - x * sin + y * cos, z])
                inside = radius**2 - centre @ centre + (ray @ centre) ** 2
                path_length += 2 * np.sqrt(np.maximum(inside, 0))
            data[view] = random.poisson(20_000 * np.exp(-3 * path_length / side))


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


def _in_child(job, *args):
    command = [sys.executable, __file__, job.__name__, *map(str, args)]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def _peak():
    # On Linux, getrusage would include what the parent held when it forked.
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measure(call):
    idle, start = psutil.Process().memory_info().rss, time.perf_counter()
    call()
    return {"seconds": time.perf_counter() - start, "idle": idle, "peak": _peak()}


# The idle process has its libraries and kernels loaded, so each job first runs on a small input.


def _stack(path, task):
    import fastel

    with h5py.File(path) as file:
        data, angles = file["data"], file["angles"][()]
        small = np.ascontiguousarray(data[:1, ::3, ::4])
        fastel.reconstruct_volume(small, angles[::3], f"{path}.small.h5", overwrite=True)
        data, output = data[:40] if task == "warm" else data, f"{path}.{task}.h5"
        options = {"memory": BUDGET, "iterations": ITERATIONS}
        return _measure(lambda: fastel.reconstruct_volume(data, angles, output, **options))


def _cone(small, path, budget):
    import fastel

    def run(scan, memory):
        far = 2.5 * fastel.load(scan).projections.shape[2]
        options = CONE | {"source_origin": far, "origin_detector": far, "memory": memory}
        fastel.reconstruct_scan(
            scan, f"{scan}.{memory}.npy", method="fbp", overwrite=True, **options
        )

    run(small, 10**9)
    return _measure(lambda: run(path, budget))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
    else:
        out_of_core()
