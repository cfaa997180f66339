"""Whole processes: how soon the first image comes, and what a large one needs."""

import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import fastel

from .timing import table

_SMALL = """
import numpy as np, fastel
chords = np.sqrt(np.maximum(400 - (np.arange(64) - 31.5) ** 2, 0))
fastel.reconstruct(np.tile(chords, (40, 1)), np.arange(40) * np.pi / 40)
"""
_LARGE = """
import json, sys, time
import numpy as np, fastel
data = np.load(sys.argv[1])
start = time.perf_counter()
result = getattr(fastel, sys.argv[2])(data, np.arange(900) * np.pi / 900)
seconds = time.perf_counter() - start
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
np.save(sys.argv[3], getattr(result, "image", result))
print(json.dumps([seconds, peak * 1024 / 1e9]))
"""


def start_up():
    def seconds(code, cache):
        start = time.perf_counter()
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        subprocess.run([sys.executable, "-c", code], check=True, env=environment)
        return time.perf_counter() - start

    with tempfile.TemporaryDirectory() as cache:
        rows = [
            ("`import fastel`", seconds("import fastel", cache)),
            ("a first small reconstruction, cold JIT cache", seconds(_SMALL, cache)),
            ("the same, warm", min(seconds(_SMALL, cache) for _ in range(3))),
        ]
    table(("whole process", "seconds"), rows)


def large():
    truth = fastel.simulate.ct_phantom(2048)
    geometry = fastel.ParallelBeam(np.arange(900) * np.pi / 900, 2048)
    clean = fastel.Projector(geometry, kernel="strip").forward(truth)
    data = fastel.simulate.transmission_noise(clean / 1024, 3e4) * 1024
    small = fastel.simulate.ct_case(32)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        source, output = os.path.join(folder, "data.npy"), os.path.join(folder, "image.npy")
        np.save(source, data.astype(np.float32))
        for method in ("fbp", "reconstruct"):
            getattr(fastel, method)(small.sinogram, small.projector)  # fills the JIT cache
            report = subprocess.check_output([sys.executable, "-c", _LARGE, source, method, output])
            rows.append((method, fastel.simulate.rmse(np.load(output), truth), *json.loads(report)))
    table(("2048 x 2048, 900 views", "error", "seconds", "peak memory of the process (GB)"), rows)
