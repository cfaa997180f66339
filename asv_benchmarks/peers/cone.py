"""Cone beam against RTK (``itk-rtk``) and mbirjax.

They are large, so FASTEL_PEERS_PYTHON may name the Python of another environment that has them.
"""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numba
import numpy as np

import fastel

from .timing import race_table, ratio, real_data, table, turns

_EDGE_ROWS = 12  # of 128: left out of the walnut's score, as its holder leaves the detector


@contextlib.contextmanager
def _peers():
    """A function that runs a job of cone_worker.py: its seconds and result, or None."""
    python = os.environ.get("FASTEL_PEERS_PYTHON", sys.executable)
    command = [python, Path(__file__).with_name("cone_worker.py"), str(numba.get_num_threads())]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with tempfile.TemporaryDirectory() as folder, subprocess.Popen(command, **pipes) as worker:
        path = Path(folder, "case.npz")

        def run(job, **arrays):
            np.savez(path, **arrays)
            print(job, path, file=worker.stdin, flush=True)
            if (answer := worker.stdout.readline().strip()) == "missing":
                return None
            with np.load(path) as stored:
                return float(answer), stored["result"]

        yield run


def _timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def _difference(a, b):
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))


def _case(size, views, roll=0.0):
    """A projector, a ball with a hole, and its data. The cone is 19 degrees wide."""
    angles = np.arange(views) * 2 * np.pi / views
    A = fastel.Projector(fastel.ConeBeam(angles, (size, size), 3 * size, 3 * size, 2.0, roll=roll))
    z, y, x = np.ix_(*[np.linspace(-1, 1, size, dtype="float32")] * 3)
    volume = (x**2 + y**2 + z**2 < 0.6) & ((x - 0.3) ** 2 + (y + 0.2) ** 2 + (z - 0.1) ** 2 > 0.04)
    return A, volume.astype("float32"), A.forward(volume)


def _pair(A, volume, data):
    A.forward(volume)
    A.adjoint(data)


def against_rtk(size=256, views=180, rounds=3):
    """Medians of alternating runs. The general path has the same scan with a rolled detector."""
    (A, volume, data), (rolled, *_) = _case(size, views), _case(size, views, roll=0.05)
    small, *arrays = _case(16, 4)
    with _peers() as run:
        for job in ("forward", "back", "fdk"):  # loads its libraries
            if not run(job, vectors=small.geometry.vectors, volume=arrays[0], data=arrays[1]):
                return print("RTK is not installed: see asv_benchmarks/peers/cone.py\n")
        A.adjoint(data), rolled.adjoint(data), fastel.fbp(data, A)
        case, times = {"vectors": A.geometry.vectors, "volume": volume, "data": data}, []
        for _ in range(rounds):
            (forward, seen), (back, _) = run("forward", **case), run("back", **case)
            tuned, general = (_timed(_pair, B, volume, data)[0] for B in (A, rolled))
            (fdk, theirs), (fbp, ours) = run("fdk", **case), _timed(fastel.fbp, data, A)
            times.append([[forward + back, tuned], [forward + back, general], [fdk, fbp]])
    y, x = np.ogrid[:size, :size]
    inside = np.hypot(y - size / 2, x - size / 2) < 0.45 * size
    names = "forward and adjoint", "the same, general path", "FDK"
    cases = zip(names, np.moveaxis(times, 0, 2), strict=True)
    race_table((f"{size}³ from {views} views: {name}", "RTK", *pair) for name, pair in cases)
    gaps = _difference(data, seen), _difference(ours[:, inside], theirs[:, inside])
    return print("Differences from RTK: forward {:.1e}, FDK {:.1e}\n".format(*gaps))


def scaling(sizes=(256, 512), views=180, rounds=3):
    """The cost of one voxel in one view, forward and back."""
    calls = [functools.partial(_pair, *_case(size, views)) for size in sizes]
    _pair(*_case(8, 2))
    times, _ = turns(calls, rounds, warm=False)
    costs = (1e9 * times / (np.power(sizes, 3.0) * views)).T
    rows = zip(sizes, np.median(times, axis=0), costs, strict=True)
    header = ("side", "forward and adjoint (s)", "an update (ns)", "over the first")
    table(header, ((*row, np.median(cost), ratio(cost, costs[0])) for *row, cost in rows))


def walnut(binning=2, rounds=3):
    """Defaults on 30 views of the measured walnut, scored on how they predict the other 90."""
    path = real_data("walnut-cone/walnut_cone.npz")
    if path is None or not path.exists():
        return print("set FASTEL_TEST_DATA for the walnut\n")
    with np.load(path) as stored:
        side, angles = 256 // binning, -stored["angles"][:120]
        frames = stored["sinogram"][:120].reshape(120, side, binning, side, binning)
    data = frames.mean(axis=(2, 4), dtype="float32").swapaxes(0, 1)
    distances, used = (210.66, 343.08, 0.4 * binning), np.arange(120) % 4 == 0
    A = fastel.Projector(fastel.ConeBeam(angles, (side, side), *distances))
    given, few, edge = data[:, used].copy(), A.subset(used), _EDGE_ROWS * side // 128
    case = {"data": given, "angles": angles[used], "others": angles[~used], "distances": distances}
    fastel.reconstruct(given, few)
    runs = {"fastel": [], "mbirjax": []}
    with _peers() as run:
        for _ in range(rounds):
            seconds, result = _timed(fastel.reconstruct, given, few)
            runs["fastel"].append((seconds, A.subset(~used).forward(result.image)))
            if theirs := run("mbirjax", **case):
                runs["mbirjax"].append(theirs)
    if not runs["mbirjax"]:
        print("mbirjax is not installed: see asv_benchmarks/peers/cone.py\n")
    truth, ours, rows = data[edge:-edge, ~used], [seconds for seconds, _ in runs["fastel"]], []
    for name, done in runs.items():
        if times := [seconds for seconds, _ in done]:
            error = _difference(done[0][1][edge:-edge], truth)
            rows.append((name, error, np.median(times), ratio(times, ours)))
    return table((f"walnut, {side}³ from 30 views", "error", "seconds", "over fastel's"), rows)
