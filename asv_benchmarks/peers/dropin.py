"""The drop-in modules against scikit-image and ASTRA, timed in one run."""

from __future__ import annotations

import contextlib
import functools
import itertools
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .timing import race_table, ratio, table, turns

SIZE, VIEWS, ITERATIONS = 512, 360, 10
SCRIPT = Path(__file__).parents[2] / "examples" / "dropin_skimage.py"

Row = tuple[str, str, np.ndarray, np.ndarray]


def _race(theirs: Callable[[], Any], ours: Callable[[], Any], limit: float) -> np.ndarray:
    """The times of both in three rounds. Their results must agree."""
    ours()  # it may compile
    times, (expected, found) = turns([theirs, ours], 3, warm=False)
    gap = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    if not gap < limit:
        raise AssertionError(f"the results differ by {gap:.1e}, so their times cannot be compared")
    return times.T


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
        for method, limit in (("SIRT", 2e-3), ("CGLS", 5e-2)):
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
    """Yield (case, peer, the peer's seconds by round, fastel's). Set-up is part of every time."""
    yield from _skimage_rows()
    yield from _astra_rows()
    yield _whole_process_row()


def large_calls() -> None:
    """Print the table of `rows`."""
    race_table(rows())


def _script(astra: Any, method: str, kernel: str, size: int, views: int, iterations: int) -> Any:
    """All that a script does for one call, from the geometries to freeing the objects."""
    angles, bins = np.arange(views) * (np.pi / views), size + size // 2 + 1
    image, data = np.ones((size, size), np.float32), np.ones((views, bins), np.float32)
    beam = ("fanflat", 1.5, bins, angles, 2 * size, size)

    def call() -> None:
        volume = astra.create_vol_geom(size, size)
        scan = astra.create_proj_geom(*beam if "fan" in kernel else ("parallel", 1.0, bins, angles))
        projector = astra.create_projector(kernel, scan, volume)
        if method == "FP":
            astra.data2d.delete(astra.create_sino(image, projector)[0])
        elif method == "direct_BP":
            astra.projector.direct_BP(projector, data, out=image)
        else:
            ids = astra.data2d.create("-sino", scan, data), astra.data2d.create("-vol", volume)
            config = {"ProjectionDataId": ids[0], "ReconstructionDataId": ids[1]}
            algorithm = astra.algorithm.create({"type": method, "ProjectorId": projector, **config})
            astra.algorithm.run(algorithm, iterations)
            astra.algorithm.delete(algorithm)
            astra.data2d.delete(ids)
        astra.projector.delete(projector)

    return call


def _three_ways(case: tuple[Any, ...], rounds: int, clock: Callable[[], float]) -> np.ndarray:
    """Seconds of ASTRA, of the module, and of the swap over ASTRA, by round. They take turns."""
    import astra

    import fastel.compat.astra as ours
    from fastel.compat import accelerate

    plain = contextlib.nullcontext
    ways = [(astra, plain), (ours, plain), (astra, accelerate)]
    times = np.empty((rounds, len(ways)))
    for turn, way in np.ndindex(times.shape):
        library, swap = ways[way]
        call = _script(library, *case)
        with swap():
            if turn == 0 or times[0, 0] < 0.01:  # compile, or warm the caches for a short call
                call()
            start, count = clock(), 0
            while not count or clock() - start < 0.002:
                call()
                count += 1
            times[turn, way] = (clock() - start) / count
    return times.T


def small_calls(
    rounds: int = 9, clock: Callable[[], float] = time.perf_counter, least_views: int = 1
) -> None:
    """For each algorithm, the size at which fastel compares worst with ASTRA, set-up included."""
    sizes = [(32, 1), (32, 10), (32, 360), (64, 30), (64, 90), (128, 1), (128, 30), (512, 1)]
    sizes = [size for size in sizes if size[1] >= least_views]
    kernels = ("line", "linear", "strip", "line_fanflat")
    found = []
    for method in ("FP", "BP", "direct_BP", "FBP", "SIRT", "CGLS", "SART", "ART"):
        runs = [1, 300] if method.endswith("ART") else [1]
        cases = [
            (method, kernel, *size, iterations)
            for kernel, size, iterations in itertools.product(kernels, sizes, runs)
            if not (method == "FBP" and "fan" in kernel)
            and not (method == "SART" and iterations > 1 and size[0] > 32)
        ]
        times = np.array([_three_ways(case, rounds, clock) for case in cases])
        for way, name in ((1, "module"), (2, "over ASTRA")):
            worst = np.median(times[:, way] / times[:, 0], axis=1).argmax()
            _, kernel, size, views, iterations = cases[worst]
            case = f"{method}, {kernel}, {size} x {size}, {views} views, {iterations} iterations"
            peer, own = 1e3 * times[worst, [0, way]]
            found.append(
                (case, name, float(np.median(peer)), float(np.median(own)), ratio(own, peer))
            )
    table(("worst case", "as", "ASTRA (ms)", "fastel (ms)", "fastel / ASTRA"), found)


def sart(rounds: int = 3, clock: Callable[[], float] = time.perf_counter, views: int = 180) -> None:
    """One sweep of SART at 512 x 512, set-up included, over an installed ASTRA."""
    found = []
    for kernel in ("line", "linear", "strip", "line_fanflat", "strip_fanflat"):
        peer, _, swapped = _three_ways(("SART", kernel, SIZE, views, views), rounds, clock)
        found.append((f"SART, {kernel}, {SIZE} x {SIZE}, {views} views", "ASTRA", peer, swapped))
    race_table(found)
