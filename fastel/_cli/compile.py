"""``fastel compile``: fill the cache of kernels ahead of time, by small jobs on all cores."""

from __future__ import annotations

import argparse
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from fastel._cli.scan import Commands

_SIDE = 160  # above the sizes that have engines of their own
_ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)


def _disc(side: int, ndim: int = 2) -> Any:
    return 1.0 * (sum(np.ix_(*[np.linspace(-1, 1, side) ** 2] * ndim)) < 0.5)


def _skimage() -> None:
    from fastel._runtime import folder
    from fastel.compat import skimage

    for dtype, circle in itertools.product(("f8", "f4"), (True, False)):
        theta = np.degrees(_ANGLES)
        sinogram = skimage.radon(_disc(32).astype(dtype), theta, circle)
        skimage.iradon(sinogram, theta, circle=circle)
        skimage.iradon_sart(sinogram, theta)
    for name in ("radon", "iradon", "iradon_sart"):
        folder.mark(name)


def _astra(kind: str) -> None:
    from fastel._runtime import folder
    from fastel.compat import _takeover, astra

    for side in (24, _SIDE):
        beam = ("fanflat", 1.5, side, _ANGLES, 4 * side, side)
        scan = astra.create_proj_geom(*(beam if "fan" in kind else ("parallel", 1, side, _ANGLES)))
        projector = astra.create_projector(kind, scan, astra.create_vol_geom(side))
        data: Any = astra.create_sino(_disc(side), projector, returnData=False)
        for name in _takeover.COSTS.keys() - {"FP", "BP"}:
            astra.create_reconstruction(name, projector, data, 50)
    for name in _takeover.COSTS:
        folder.mark(_takeover.job(name, kind))


def _astra_3d() -> None:
    from fastel.compat import astra
    from fastel.compat.astra import optomo

    grid = astra.create_vol_geom(24, 24, 24)
    for kind, distances in (("parallel3d", ()), ("cone", (100, 50))):
        scan = astra.create_proj_geom(kind, 1.5, 1.5, 24, 24, _ANGLES, *distances)
        operator = optomo.OpTomo(astra.create_projector("cuda3d", scan, grid))
        for name in ("SIRT3D_CUDA", "FDK_CUDA")[: 1 + bool(distances)]:
            operator.reconstruct(name, operator.FP(_disc(24, 3)))


def _solve(A: Any, image: Any, **options: Any) -> Any:
    """Noisy data of an image, after `reconstruct` has run on them."""
    import fastel

    data = np.random.default_rng(0).poisson(np.maximum(A.forward(image), 0)).astype(np.float32)
    fastel.reconstruct(data, A, iterations=8, **options)
    return data


def _slices(beam: str) -> None:
    import fastel

    fan = fastel.FanBeam(_ANGLES, _SIDE, 4 * _SIDE, _SIDE, 1.25)
    A = fastel.Projector(fan if beam == "fan" else fastel.ParallelBeam(_ANGLES, _SIDE))
    data = _solve(A, _disc(_SIDE))
    stack = np.repeat(data[None], 64, axis=0)
    for sinograms in (data, stack):
        fastel.fbp(sinograms, A)
        fastel.cgls(sinograms, A, iterations=2)
    if beam == "parallel":
        fastel.lagged_diffusivity(data, A, outer=2, preconditioner="superlu")
        for penalty in ("tv", "patch"):
            fastel.reconstruct(data, A, penalty=penalty, alpha=10, iterations=2)


def _large_slices() -> None:
    import fastel

    angles = np.linspace(0, np.pi, 600, endpoint=False)
    A = fastel.Projector(fastel.ParallelBeam(angles, 640))
    data = _solve(A, _disc(640), alpha=1e4)
    for sinograms in (data, np.repeat(data[None], 16, axis=0)):
        fastel.fbp(sinograms, A)


def _cone() -> None:
    import fastel

    A = fastel.Projector(fastel.ConeBeam(_ANGLES, (32, 32), 100, 50, 1.5))
    fastel.fbp(_solve(A, np.ones(A.image_shape)), A)


def _emission() -> None:
    import fastel

    blurred: Any = {"attenuation": np.full((24,) * 3, 0.01), "radius": 30, "blur": (1, 0.02)}
    for A, image in (
        (fastel.Projector(fastel.ParallelBeam(_ANGLES, _SIDE)), _disc(_SIDE)),
        (fastel.SpectProjector(_ANGLES, (24,) * 3, **blurred), _disc(24, 3)),
    ):
        counts = _solve(A, image, noise="poisson")
        fastel.mlem(counts, A, penalty="el", alpha=0.1, iterations=2)
        fastel.reconstruct(counts, A, noise="poisson", penalty="rdp", iterations=2)


_PROJECTORS = ("linear", "line", "strip", "line_fanflat", "strip_fanflat")
_PARTS: dict[str, list[tuple[Any, ...]]] = {  # a function and its arguments
    "slices": [(_slices, "parallel"), (_slices, "fan"), (_large_slices,)],
    "cone": [(_cone,)],
    "emission": [(_emission,)],
    "astra": [*((_astra, kind) for kind in _PROJECTORS), (_astra_3d,)],
    "skimage": [(_skimage,)],
}


def add_parser(subparsers: Commands) -> None:
    parser = subparsers.add_parser(
        "compile",
        help="compile the kernels now, rather than at their first use",
        description="Compile the kernels of the usual jobs for this CPU, on all cores, and keep "
        "them in the cache. Others are still compiled at their first use.",
        epilog="example: fastel compile skimage astra",
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(_PARTS)} (default: all)")
    parser.set_defaults(func=_run)


def _work(function: Callable[..., None], *arguments: str) -> None:
    from fastel._runtime import jit

    jit.silence()
    with warnings.catch_warnings(action="ignore"):
        function(*arguments)


def _run(args: argparse.Namespace) -> int:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor, as_completed

    from fastel._progress import progress_bar
    from fastel._runtime import folder, threads

    if unknown := [part for part in args.parts if part not in _PARTS]:
        raise ValueError(f"there is no part {unknown[0]!r}: choose from {', '.join(_PARTS)}")
    if (cache := folder.writable()) is None:
        raise OSError("no folder for the kernels can be written: name one in NUMBA_CACHE_DIR")
    jobs = [job for part in dict.fromkeys(args.parts or _PARTS) for job in _PARTS[part]]
    # Numba compiles on one thread in each process.
    workers = min(threads.thread_count(), len(jobs))
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        with progress_bar(True, "compiling", len(jobs), "jobs") as advance:
            for done in as_completed([pool.submit(_work, *job) for job in jobs]):
                done.result()
                advance(1)
    finally:
        pool.shutdown(cancel_futures=True)
    print(f"The kernels are in {cache}")
    return 0
