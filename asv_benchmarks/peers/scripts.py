"""Ten unchanged scripts, from tiny to large: whole processes under `python` and `fastel run`."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from . import timing
from .timing import table
from .versions import HERE, python

_SKIMAGE = """
import numpy as np
from skimage.transform import iradon, iradon_sart, radon
y, x = np.ogrid[-1:1:{0}j, -1:1:{0}j]
image = 1.0 * (np.hypot(x, y) < 0.8) + (np.hypot(x - 0.2, y) < 0.3)
theta = np.linspace(0, 180, {1}, endpoint=False)
data = radon(image, theta)
"""
_ASTRA = """
import astra, numpy as np
y, x = np.ogrid[-1:1:{0}j, -1:1:{0}j]
image = 1.0 * (np.hypot(x, y) < 0.8) + (np.hypot(x - 0.2, y) < 0.3)
angles, kind = np.linspace(0, np.pi, {1}, endpoint=False), "{2}"
fan = "fanflat", 1.5, {0}, 2 * angles, 2 * {0}, {0}
beam = fan if "fan" in kind else ("parallel", 1, {0}, angles)
projector = astra.create_projector(kind, astra.create_proj_geom(*beam), astra.create_vol_geom({0}))
data_id, data = astra.create_sino(image, projector)
"""
_SOLVE = "result = astra.create_reconstruction('{}', projector, data_id, {})[1]"
_SART = """
result = None
for _ in range(3):
    result = iradon_sart(data, theta, image=result)
"""
_MLEM = """
result, ones = 1.0 * (image > 0), iradon(np.ones_like(data), theta, filter_name=None)
for _ in range(30):
    result *= iradon(data / (radon(result, theta) + 1e-6), theta, filter_name=None) / (ones + 1e-6)
"""
_LANDWEBER = """
W, result, left = astra.OpTomo(projector), np.zeros(image.size, "f4"), 80
while left:  # so its length is known only as it runs
    result += W.T @ (data.ravel() - W @ result) / data.size
    left -= 1
"""
_STACK = """
for k in range(8):
    result = iradon(data * (k + 1), theta) / (k + 1)
"""
SCRIPTS = {
    "ASTRA: one FBP, 64 x 64": _ASTRA.format(64, 60, "linear") + _SOLVE.format("FBP", 1),
    "scikit-image: one FBP, 128 x 128": _SKIMAGE.format(128, 90) + "result = iradon(data, theta)",
    "ASTRA: 30 of CGLS, 128 x 128": _ASTRA.format(128, 120, "line") + _SOLVE.format("CGLS", 30),
    "scikit-image: one FBP, 400 x 400": _SKIMAGE.format(400, 300) + "result = iradon(data, theta)",
    "ASTRA: 2 sweeps of SART, 256 x 256": _ASTRA.format(256, 180, "strip")
    + _SOLVE.format("SART", 360),
    "scikit-image: 3 sweeps of SART, 256 x 256": _SKIMAGE.format(256, 180) + _SART,
    "ASTRA: a loop on OpTomo, 192 x 192": _ASTRA.format(192, 180, "linear") + _LANDWEBER,
    "scikit-image: FBP of 8 slices, 400 x 400": _SKIMAGE.format(400, 360) + _STACK,
    "scikit-image: 30 of MLEM, 256 x 256": _SKIMAGE.format(256, 180) + _MLEM,
    "ASTRA: 30 of SIRT in fan beam, 384 x 384": _ASTRA.format(384, 300, "line_fanflat")
    + _SOLVE.format("SIRT", 30),
}


def _now():
    return time.perf_counter() if timing.clock == "perf_counter" else sum(os.times()[2:4])


def _run(cache, *words):
    """The seconds of a process, and the norm that it prints."""
    start = _now()
    command = python(HERE, *words, NUMBA_CACHE_DIR=cache)
    printed = subprocess.run(**command, check=True, capture_output=True).stdout
    return _now() - start, float(printed)


def whole_processes(rounds=3):
    with tempfile.TemporaryDirectory() as folder:
        full, script = str(HERE / ".asv" / "kernels"), Path(folder, "script.py")
        fill = python(HERE, "-m", "fastel", "compile", "astra", "skimage", NUMBA_CACHE_DIR=full)
        subprocess.run(**fill, check=True, capture_output=True)

        def row(name, source):
            script.write_text(f"{source}\nprint(np.linalg.norm(result))\n")
            ours, runs = ("-m", "fastel", "run", script), []
            for _ in range(rounds):
                empty = tempfile.mkdtemp(dir=folder)
                runs.append([_run(full, script), _run(full, *ours), _run(empty, *ours)])
            times, norms = np.transpose(runs)
            np.testing.assert_allclose(norms, norms[0, 0], rtol=1e-2)
            plain, warm, cold = np.median(times, axis=1).tolist()
            return name, plain, warm, cold, plain / warm, plain / cold

        ways = "`python` (s)", "`fastel run` (s)", "with an empty cache (s)"
        header = "script", *ways, "speed-up", "with an empty cache"
        table(header, (row(*item) for item in SCRIPTS.items()))
