"""``fastel demo``: the paper's CT case, from simulation to a picture."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fastel._cli.scan import Commands

_DEFAULT = Path("fastel-demo.png")


def add_parser(subparsers: Commands) -> None:
    parser = subparsers.add_parser(
        "demo",
        help="simulate a scan, reconstruct it in several ways and compare",
        description="Simulate 90 noisy views of the paper's phantom, reconstruct them in several "
        "ways, print the errors and times, and save a picture.",
        epilog="example: fastel demo -o comparison.png",
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=_DEFAULT, help="(default: %(default)s)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing picture")
    parser.set_defaults(func=_run)


def _run(args: argparse.Namespace) -> int:
    import fastel
    from fastel._pipeline import preview

    preview.check(args.output, args.overwrite or args.output == _DEFAULT, ())
    print("Simulating 90 views. The first run also compiles the kernels.", file=sys.stderr)
    sinogram, A, truth, point_truth = fastel.simulate.ct_case()
    methods: dict[str, Callable[[], np.ndarray]] = {
        "FBP": lambda: fastel.fbp(sinogram, A),
        "CGLS, 80 iterations": lambda: fastel.cgls(sinogram, A).image,
        "the paper's EL, 80 x 5": lambda: fastel.lagged_diffusivity(sinogram, A, alpha=300).image,
        "reconstruct, automatic": lambda: fastel.reconstruct(sinogram, A).image,
    }
    print(f"{'method':<24}{'error':>8}{'error at points':>17}{'seconds':>9}")
    images = {"phantom": truth}
    for name, method in methods.items():
        method()  # so that compiling is not timed
        start = time.perf_counter()
        image = method()
        seconds = time.perf_counter() - start
        error, at_points = (fastel.simulate.rmse(image, exact) for exact in (truth, point_truth))
        print(f"{name:<24}{error:8.4f}{at_points:17.4f}{seconds:9.3f}", flush=True)
        images[f"{name}\nerror {error:.3f}, {seconds:.2g} s"] = image
    print("Errors are relative, against the phantom's pixel averages and its values at points.")
    _draw(args.output, images)
    print(f"Saved {args.output}")
    return 0


def _draw(path: Path, images: dict[str, np.ndarray]) -> None:
    """Each image above its difference from the first."""
    from matplotlib.figure import Figure

    from fastel._pipeline.preview import save

    figure = Figure(figsize=(2.5 * len(images), 5.4), layout="constrained")
    truth = next(iter(images.values()))
    for (top, bottom), (title, image) in zip(
        figure.subplots(2, len(images)).T, images.items(), strict=True
    ):
        top.imshow(image, "gray", vmin=-0.1, vmax=1.1)
        top.set_title(title, fontsize=10)
        if image is truth:
            bottom.text(0.5, 0.5, "difference,\nfrom -0.1 to 0.1", ha="center", va="center")
        else:
            bottom.imshow(image - truth, "RdBu_r", vmin=-0.1, vmax=0.1)
        top.set_axis_off()
        bottom.set_axis_off()
    save(figure, path, dpi=90)
