"""Regularised cone beam at real sizes: against the last release, on disk, and on Dask."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import fastel
from fastel.simulate import rmse

from .timing import race_table, ratio, real_data, table
from .versions import HERE, alternating, python, release_and_now

_WALNUT = 210.66, 343.08, 0.4
_EDGE = 24  # rows that are left out of the walnut's score, as its holder leaves the detector
_HALF_ANGLE = np.radians(15)
_ON_FILE = """
import json, sys, time
from pathlib import Path
import numpy as np, fastel
from asv_benchmarks.peers.cone_solves import held, scan
folder, name, options = Path(sys.argv[1]), sys.argv[2], json.loads(sys.argv[3])
small = np.load(folder / "small.npy")
fastel.reconstruct_volume(small, scan(small), folder / "warm.npy", overwrite=True, iterations=1)
if workers := options.pop("workers", 0):
    from distributed import Client
    options["scheduler"] = Client(n_workers=workers, threads_per_worker=1, dashboard_address=None)
data, idle, start = np.load(folder / "data.npy", "r"), held("self"), time.perf_counter()
fastel.reconstruct_volume(data, scan(data), folder / name, overwrite=True, progress=True, **options)
print(time.perf_counter() - start, held("self", "VmHWM") - idle)
"""


def held(process, name="VmRSS"):
    """Linux's count of a process's bytes. Asking for those held now starts the peak afresh."""
    if name == "VmRSS":
        Path(f"/proc/{process}/clear_refs").write_text("5")
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if name in line)


def walnut(rounds=3):
    """Defaults on the measured walnut at 256³, and how they predict the views that are left out."""
    path = real_data("walnut-cone/walnut_cone.npz")
    if path is None or not path.exists():
        return print("set FASTEL_TEST_DATA for the walnut\n")
    with np.load(path) as stored:
        angles, data = -stored["angles"][:120], stored["sinogram"][:120].astype("f4").swapaxes(0, 1)
    A, rows = fastel.Projector(fastel.ConeBeam(angles, (256, 256), *_WALNUT)), []
    solve = "fastel.reconstruct(data, fastel.ConeBeam(angles, data.shape[::2], *lengths))"
    index = np.arange(120)
    with release_and_now() as versions:
        for used, count in (index % 4 == 0, rounds), (index >= 0, rounds), (index % 10 > 0, 1):
            given, times, peaks, errors = np.ascontiguousarray(data[:, used]), [], [], []
            for version in versions:
                small = given[::4, :, ::4].copy()
                version(f"{solve}.alpha", data=small, angles=angles[used], lengths=(210, 343, 1.6))
                version("None", data=given, lengths=_WALNUT, result=None)
                peaks.append(held(version("__import__('os').getpid()")) - given.nbytes)
            times = np.transpose([[one.seconds(solve) for one in versions] for _ in range(count)])
            for at, version in enumerate(versions):
                # From the second round on, the last image is still held.
                peak = held(version("__import__('os').getpid()"), "VmHWM") - peaks[at]
                peaks[at] = (peak - 2 * given.nbytes) / (4 * A.shape[1]) - (count > 1)
                others = ~used if used.sum() < 120 else used
                seen = A.subset(others).forward(version("result.image"))
                errors.append(rmse(seen[_EDGE:-_EDGE], data[_EDGE:-_EDGE, others]))
            passes = versions[1]("len(result.history['change'])")
            rows.append((used.sum(), *np.median(times, 1), ratio(*times), passes, *errors, *peaks))
    names = "release (s)", "now (s)", "ratio", "passes", "release's error", "error now"
    return table(("views", *names, "volumes beside twice the data: release", "now"), rows)


def kernels(size=256, views=180, rounds=5):
    """The projectors and FDK against the last release's."""
    angles = np.arange(views) * 2 * np.pi / views
    make = "fastel.Projector(fastel.ConeBeam(angles, (n, n), 3 * n, 3 * n, 2.0, roll={}))"
    jobs = {
        "forward plus back-projection": "A.adjoint(A.forward(volume))",
        "the same on the general path": "rolled.adjoint(rolled.forward(volume))",
        "FDK": "fastel.fbp(data, A)",
    }
    volume = np.random.default_rng(0).random((size,) * 3, np.float32)
    with release_and_now(angles=angles, n=size, volume=volume) as versions:
        for version in versions:
            version(f"(A := {make.format(0)}, rolled := {make.format(0.05)}) and None")
            version("(data := A.forward(volume)).size")
        race_table(
            (name, "release", *alternating([(one, job) for one in versions], rounds))
            for name, job in jobs.items()
        )


def scan(data):
    """A full turn with unit voxels, and a half cone angle of 15 degrees."""
    side, views = data.shape[:2]
    distance = side / 2 / np.tan(_HALF_ANGLE)
    angles = np.arange(views) * 2 * np.pi / views
    return fastel.ConeBeam(angles, (side, side), distance, distance, 2.0)


def balls(count=300):
    """A ball with pores and grains that do not touch, as (x, y, z, radius, value) in widths."""
    rng, found = np.random.default_rng(0), []
    while len(found) < count:
        place, radius = rng.uniform(-0.4, 0.4, 3), 0.004 * 14 ** rng.random()
        apart = all(np.linalg.norm(place - other[:3]) > radius + other[3] for other in found)
        if apart and np.linalg.norm(place) + radius < 0.41:
            found.append(np.array([*place, radius, rng.choice([-2.0, 1.5])]))
    return [np.array([0, 0, 0, 0.43, 2.0]), *found]


def write_scan(path, side, views, noise=0.02):
    """Exact line integrals through `balls`, with noise."""
    data = np.lib.format.open_memmap(path, "w+", np.float32, (side, views, side))
    rng, places, shapes = np.random.default_rng(1), np.arange(side) - (side - 1) / 2, balls()
    for view, (source, middle, u, v) in enumerate(scan(data).vectors.reshape(-1, 4, 3)):
        frame = noise * rng.standard_normal((side, side), np.float32)
        basis = np.array([u / 2, v / 2, (middle - source) / np.linalg.norm(middle - source)])
        far = np.linalg.norm(middle - source) / 2  # in pixels
        for *place, radius, value in shapes:
            (x, y, depth), radius = basis @ (side * np.array(place) - source), radius * side
            near = [
                np.abs(places - far * at / depth) < 1.2 * far * radius / depth + 1 for at in (y, x)
            ]
            down, across = places[near[0], None], places[near[1]]
            along = (across * x + down * y + far * depth) ** 2 / (across**2 + down**2 + far**2)
            chords = 2 * np.sqrt(np.maximum(radius**2 - x**2 - y**2 - depth**2 + along, 0))
            frame[np.ix_(*near)] += value / side * chords
        data[:, view] = frame


def _prepare(folder, side, views):
    write_scan(Path(folder, "data.npy"), side, views)
    write_scan(Path(folder, "small.npy"), 64, 16)


def _start(folder, name, **options):
    command = python(HERE, "-c", _ON_FILE, folder, name, json.dumps(options))
    return subprocess.Popen(**command, stdout=subprocess.PIPE, text=True)


def _run(folder, name, **options):
    """The seconds, and the peak bytes above idle."""
    return [float(word) for word in _start(folder, name, **options).communicate()[0].split()]


def _error(path, step=16):
    """Against the truth, in some slices."""
    volume = np.load(path, "r")
    places = (np.arange(side := len(volume)) - (side - 1) / 2) / side
    z, y, x = np.ix_(places[step // 2 :: step], -places, places)
    truth = np.zeros(volume[step // 2 :: step].shape, np.float32)
    for a, b, c, radius, value in balls():
        for index in np.flatnonzero(np.abs(z - c) < radius):
            distance = np.sqrt((x[0] - a) ** 2 + (y[0] - b) ** 2 + (z[index] - c) ** 2)
            truth[index] += value / side * np.clip((radius - distance) * side + 0.5, 0, 1)
    return rmse(volume[step // 2 :: step], truth)


def on_disk(side=512, views=60, rounds=2):
    """Within one and a half volumes: alone, on two workers, and killed and resumed."""
    budget = int(1.5 * 4 * side**3)
    with tempfile.TemporaryDirectory() as folder:
        _prepare(folder, side, views)
        runs = {"in memory": [], "on disk": []}
        for _ in range(rounds):
            runs["in memory"].append(_run(folder, "in memory.npy", memory=10 * budget))
            runs["on disk"].append(_run(folder, "on disk.npy", memory=budget))
        runs["two workers"] = [_run(folder, "two workers.npy", memory=budget, workers=2)]
        with _start(folder, "resumed.npy", memory=budget) as process:
            while not any(Path(folder).glob("resumed.npy.partial/**/passes.json")):
                time.sleep(1)
            time.sleep(runs["on disk"][0][0] / 5)
            process.kill()
        runs["resumed"] = [_run(folder, "resumed.npy", memory=budget)]
        whole, first, rows = np.load(Path(folder, "in memory.npy")), np.array(runs["in memory"]), []
        for name, found in runs.items():
            (times, peaks), image = np.transpose(found), np.load(Path(folder, f"{name}.npy"))
            share = peaks.max() / whole.nbytes
            rows.append(
                (name, np.median(times), ratio(times, first[:, 0]), share, rmse(image, whole))
            )
        print(f"Error against the truth: {_error(Path(folder, 'in memory.npy')):.4f}\n")
    table((f"{side}³ from {views} views", "seconds", "ratio", "peak (volumes)", "difference"), rows)


def largest(side=1000, views=250, folder=None):
    """One run with defaults, from a file to a file."""
    with tempfile.TemporaryDirectory() as scratch:
        _prepare(folder := folder or scratch, side, views)
        seconds, peak = _run(folder, "volume.npy")
        row = (
            f"{side}³ from {views} views",
            seconds / 60,
            peak / 1e9,
            _error(Path(folder, "volume.npy")),
        )
    table(("scan", "minutes", "peak (GB)", "error"), [row])
