"""The drop-in modules against scikit-image and ASTRA, timed in one run."""

from __future__ import annotations

import functools
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

SIZE, VIEWS, ITERATIONS = 512, 360, 10
SCRIPT = Path(__file__).parents[2] / "examples" / "dropin_skimage.py"

Row = tuple[str, str, float, float]


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def _race(theirs: Callable[[], Any], ours: Callable[[], Any], limit: float) -> tuple[float, float]:
    """The best times of both, which must agree. The first of our three calls may compile."""
    peer_seconds, expected = _timed(theirs)
    if peer_seconds < 3:
        peer_seconds = min(peer_seconds, _timed(theirs)[0])
    seconds, results = zip(*(_timed(ours) for _ in range(3)), strict=True)
    gap = np.linalg.norm(results[-1] - expected) / np.linalg.norm(expected)
    if not gap < limit:
        raise AssertionError(f"the results differ by {gap:.1e}, so their times cannot be compared")
    return peer_seconds, min(seconds)


def _image() -> np.ndarray:
    radii = np.hypot(*np.ogrid[-SIZE // 2 : SIZE // 2, -SIZE // 2 : SIZE // 2])
    return np.random.default_rng(0).random((SIZE, SIZE)) * (radii < SIZE // 2)


def _skimage_rows() -> Iterator[Row]:
    from skimage import transform

    from fastel.compat import skimage

    image, theta = _image(), np.linspace(0, 180, VIEWS, endpoint=False)
    sinogram = skimage.radon(image, theta)
    for name, data in (("radon", image), ("iradon", sinogram), ("iradon_sart", sinogram)):
        calls = [functools.partial(getattr(m, name), data, theta) for m in (transform, skimage)]
        yield f"{name}, {SIZE} x {SIZE}, {VIEWS} views", "scikit-image", *_race(*calls, 1e-9)


def _astra_rows() -> Iterator[Row]:
    import astra

    import fastel.compat.astra as ours

    volume, turn = ours.create_vol_geom(SIZE), np.linspace(0, 2 * np.pi, VIEWS, endpoint=False)
    scans = {
        "linear": ours.create_proj_geom("parallel", 1.0, SIZE, turn / 2),
        "line_fanflat": ours.create_proj_geom("fanflat", 1.5, SIZE, turn, 2 * SIZE, SIZE),
    }

    def reconstruct(library: Any, method: str, kernel: str, sinogram: np.ndarray) -> np.ndarray:
        projector = library.create_projector(kernel, scans[kernel], volume)
        image = library.OpTomo(projector).reconstruct(method, sinogram, ITERATIONS)
        library.clear()
        return image

    for kernel, scan in scans.items():
        phantom = ours.data2d.shepp_logan(volume)[1]
        sinogram = ours.create_sino(phantom, ours.create_projector(kernel, scan, volume))[1]
        # Single iterates of CGLS magnify rounding: see docs/drop-in.md.
        for method, limit in (("SIRT", 2e-3), ("CGLS", 2e-2)):
            calls = [
                functools.partial(reconstruct, m, method, kernel, sinogram) for m in (astra, ours)
            ]
            case = f"{method}, {kernel}, {SIZE} x {SIZE}, {VIEWS} views, {ITERATIONS} iterations"
            yield case, "ASTRA", *_race(*calls, limit)


def _whole_process_row() -> Row:
    def printed_error(*launcher: str) -> float:
        command = [sys.executable, *launcher, str(SCRIPT)]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        return float(output.split()[2])

    times = _race(printed_error, functools.partial(printed_error, "-m", "fastel", "run"), 1e-4)
    return "MLEM script, 256 x 256, 50 iterations, whole process", "scikit-image", *times


def rows() -> Iterator[Row]:
    """Yield (case, peer, the peer's seconds, fastel's seconds). Set-up is part of every time."""
    yield from _skimage_rows()
    yield from _astra_rows()
    yield _whole_process_row()
