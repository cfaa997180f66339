"""Compare fastel with its CPU peers and print Markdown. Run it with nothing else running."""

import argparse
import importlib
import importlib.metadata
import platform

import numba
from llvmlite import binding

from . import timing

SECTIONS = {
    "large": "large.slices",
    "few-views": "large.few_views",
    "defaults": "large.defaults",
    "errors": "automatic.against_the_release",
    "binned": "automatic.binned",
    "large-fbp": "gridding.large_fbp",
    "gridding": "gridding.projector",
    "command": "scans.command",
    "serial": "scans.serial_share",
    "checks": "scans.checks",
    "robust": "scans.robust",
    "tuned-numbers": "scans.tuned_numbers",
    "cone": "cone.against_rtk",
    "cone-scaling": "cone.scaling",
    "walnut": "cone.walnut",
    "cone-budget": "volumes.cone_budget",
    "cone-kernels": "cone_solves.kernels",
    "cone-defaults": "cone_solves.walnut",
    "cone-disk": "cone_solves.on_disk",
    "cone-largest": "cone_solves.largest",
    "spect": "emission.spect",
    "lesions": "emission.lesions",
    "counts": "emission.squared_error",
    "rods": "emission.rods",
    "mlem": "solving.emission",
    "projectors": "projection.projectors",
    "fan": "projection.fan_beam",
    "stacks": "projection.stacks",
    "scaling": "projection.scaling",
    "new-projector": "projection.small_calls",
    "ct": "solving.ct",
    "volume": "solving.volume",
    "preconditioners": "solving.preconditioners",
    "cholmod": "solving.cholmod",
    "automatic": "automatic.report",
    "penalties": "priors.cost",
    "auto": "priors.broad",
    "unseen": "priors.unseen",
    "discs": "priors.discs",
    "out-of-core": "volumes.out_of_core",
    "folders": "files.folders",
    "drop-in": "dropin.large_calls",
    "scripts": "scripts.whole_processes",
    "sart": "dropin.sart",
    "small-calls": "dropin.small_calls",
    "start-up": "startup.start_up",
}

parser = argparse.ArgumentParser(prog="python -m asv_benchmarks.peers", description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
parser.add_argument(
    "--cpu-time",
    action="store_true",
    help="for a busy machine: compare with the last release by CPU time, best on one thread",
)
arguments = parser.parse_args()
chosen = arguments.sections or list(SECTIONS)
if arguments.cpu_time:
    timing.clock = "process_time"
if unknown := set(chosen) - set(SECTIONS):
    parser.error(f"no section {', '.join(unknown)}: choose from {', '.join(SECTIONS)}")

packages = ("fastel-tomo", "numba", "astra-toolbox", "scikit-image", "svmbir")
print(
    f"{numba.config.NUMBA_NUM_THREADS} threads, CPU {binding.get_host_cpu_name()}, "
    f"Python {platform.python_version()}, "
    + ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
)
for name in chosen:
    print(f"\n## {name}\n", flush=True)
    module, function = SECTIONS[name].split(".")
    getattr(importlib.import_module(f".{module}", __package__), function)()
