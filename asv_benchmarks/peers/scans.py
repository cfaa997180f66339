"""From a raw file: the command against the last release, its serial share, and its checks."""

import ast
import functools
import os
import re
import subprocess
import tempfile
import threading
import time
from pathlib import Path
from unittest import mock

import h5py
import numba
import numpy as np

import fastel

from .foam import DENSEST, foam
from .timing import race_table, table, turns
from .versions import HERE, baseline, python


def raw_file(folder, size, views, rows, photons=3000):
    """The foam in every row, as a DXchange file with uneven pixels, flats and darks."""
    sinogram, angles, _ = foam(size, views, photons=10**9)
    passed = np.exp(-sinogram * (DENSEST / sinogram.max()))
    rng = np.random.default_rng(0)
    beam = photons * rng.uniform(0.9, 1.1, (rows, size))
    with h5py.File(path := Path(folder, "raw.h5"), "w") as file:
        data = file.create_dataset("exchange/data", (views, rows, size), "u2")
        for view, fractions in enumerate(passed):
            mean = beam * fractions
            data[view] = 100.5 + mean + np.sqrt(mean) * rng.standard_normal(mean.shape, "f4")
        file["exchange/data_white"] = 100 + rng.poisson(beam, (20, rows, size)).astype("u2")
        file["exchange/data_dark"] = rng.poisson(100, (10, rows, size)).astype("u2")
        file["exchange/theta"] = np.rad2deg(angles)
    return path


def _command(home, *words):
    """A call that runs the command of the package in a folder, from its start to its exit."""
    return lambda: subprocess.run(
        **python(home, "-m", "fastel", *words), capture_output=True, check=True
    )


def command(size=2048, views=1800, rows=16, rounds=3):
    """`fastel info`, and all slices by FBP."""
    with tempfile.TemporaryDirectory() as folder:
        path, lines = raw_file(folder, size, views, rows), []
        fbp = ("-o", Path(folder, "out.npy"), "--overwrite", "--method", "fbp")
        jobs = {"info": ("info", path), f"{rows} slices by FBP": ("reconstruct", path, *fbp)}
        for name, words in jobs.items():
            times, _ = turns([_command(home, *words) for home in (baseline(), HERE)], rounds)
            lines.append((f"{name}, {size} x {views}", "fastel 0.1", *times.T))
    race_table(lines)


def _busy_threads(call, interval=0.02):
    """The number of this process's threads that can run, sampled while a call runs (Linux)."""
    counts, done = [], threading.Event()

    def watch():
        own = str(threading.get_native_id())
        while not done.wait(interval):
            states = []
            for task in set(os.listdir("/proc/self/task")) - {own}:
                try:
                    states.append(
                        Path(f"/proc/self/task/{task}/stat").read_text().rpartition(")")[2][1]
                    )
                except OSError:  # it has ended
                    continue
            counts.append(states.count("R"))

    (watcher := threading.Thread(target=watch)).start()
    try:
        call()
    finally:
        done.set()
        watcher.join()
    return np.array(counts)


def serial_share(size=2048, views=1800, rows=4):
    """How much of a default volume run has at most one thread at work."""
    threads = numba.config.NUMBA_NUM_THREADS
    with tempfile.TemporaryDirectory() as folder:
        for shape in (size // 4, views // 4, 1), (size, views, rows):  # the first compiles
            path, start = raw_file(folder, *shape), time.perf_counter()
            counts = _busy_threads(
                lambda path=path: fastel.reconstruct_scan(
                    path, Path(folder, "a.h5"), overwrite=True
                )
            )
        seconds, alone = time.perf_counter() - start, np.mean(counts <= 1)
    # Amdahl's serial fraction is a share of the work, that is of the time on one thread.
    work = np.mean(np.clip(counts, 1, threads))
    header = ("volume", "time (s)", "share of the time on one thread", "share of the work")
    table(header, [(f"{rows} x {size} x {views}", seconds, alone, alone / work)])


def checks(cases=((128, 180, 1), (512, 400, 4), (1024, 900, 2)), rounds=5):
    """The time that the checks take, as a share of a default run."""
    from fastel._pipeline.transmission import checks as module

    lines = []
    for size, views, rows in cases:
        with tempfile.TemporaryDirectory() as folder:
            path, spent, shares = raw_file(folder, size, views, rows), [], []

            def timed(function, spent=spent):
                def call(*args, **keywords):
                    start = time.perf_counter()
                    result = function(*args, **keywords)
                    spent.append(time.perf_counter() - start)
                    return result

                return call

            names = ("_checked", "review", "_turned")
            with mock.patch.multiple(module, **{n: timed(getattr(module, n)) for n in names}):
                for _ in range(rounds + 1):
                    spent.clear()
                    start = time.perf_counter()
                    fastel.reconstruct_scan(path)
                    shares.append((time.perf_counter() - start, sum(spent)))
        whole, part = np.median(shares[1:], axis=0)
        lines.append((f"{rows} x {size} x {views}", whole, part, part / (whole - part)))
    table(("scan", "run (s)", "checks (s)", "added"), lines)


def robust(cases=((128, 90), (256, 60), (512, 360)), rounds=5):
    """The robust data term against the plain one, on clean data and with 1% of the rays ruined."""
    lines, rng = [], np.random.default_rng(0)
    for size, views in cases:
        case = fastel.simulate.ct_case(size, views=views)
        clean = case.sinogram
        ruined = np.where(
            rng.random(clean.shape) < 0.01, rng.uniform(0, 2 * clean.max(), clean.shape), clean
        ).astype(clean.dtype)
        calls = [
            functools.partial(fastel.reconstruct, data, case.projector, robust=on)
            for data, on in ((clean, False), (clean, True), (ruined, True), (ruined, False))
        ]
        errors = np.array([fastel.simulate.rmse(call().image, case.area_truth) for call in calls])
        times, _ = turns(calls[:2], rounds)
        slower = np.median(times[:, 1] / times[:, 0])
        lines.append((f"{size} x {views}", slower, *errors[1:] / errors[0]))
    errors = ("error: clean, robust", "ruined, robust", "ruined, plain")
    table(("scan", "time over the plain one's", *errors), lines)


_NOT_CORRECTIONS = re.compile(
    "axis|center|symmetry|parity|sharpness|_rays|ray_pairs|alignment|shift|bins|detector|cone|pose"
    "|coverage|parts|emission|attenuation|preview"
)


def _tuned_numbers(source):
    """The numbers written in some code, without those that index, convert or guard a division."""

    def count(node):
        match node:
            case ast.Constant(value=int() | float() as value):
                return value > 1e-9 and value not in (0.5, 1, 2, 180, 360)
            case ast.Subscript(value=inner) | ast.BinOp(op=ast.Pow(), left=inner):
                return count(inner)
            case ast.Call(func=ast.Name(id="round"), args=[inner, _]):
                return count(inner)
        return sum(map(count, ast.iter_child_nodes(node)))

    return count(ast.parse(source))


def tuned_numbers(before="002275b"):
    """The numbers that decide a scan's corrections and warnings, at a commit and in this tree."""
    folders = [f"fastel/{name}" for name in ("preprocess", "_prepare", "_scan", "_pipeline")]
    folders.append("fastel/_solvers/robust.py")

    def git(*words):
        return subprocess.check_output(["git", "-C", HERE, *words], text=True)

    def counts(names, read):
        found = {name: _tuned_numbers(read(name)) for name in names.split()}
        other = sum(number for name, number in found.items() if _NOT_CORRECTIONS.search(name))
        return sum(found.values()) - other, other, sum(found.values())

    then = git("ls-tree", "-r", "--name-only", before, *folders)
    old = counts(then, lambda name: git("show", f"{before}:{name}"))
    new = counts(git("ls-files", *folders), lambda name: (HERE / name).read_text(encoding="utf-8"))
    header = ("version", "corrections and checks", "geometry, emission and preview", "all")
    table(header, [(before, *old), ("this one", *new)])
