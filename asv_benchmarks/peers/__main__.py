"""Compare fastel with its CPU peers and print Markdown. Run it with nothing else running."""

import argparse
import importlib.metadata
import platform

import numba
from llvmlite import binding

from . import automatic, dropin, large, projection, solving, startup, volumes
from .timing import race_table


def drop_in():
    race_table(dropin.rows())


def out_of_core():
    for line in volumes.lines():
        print(f"- {line}")


SECTIONS = {
    "projectors": projection.projectors,
    "scaling": projection.scaling,
    "stacks": projection.stacks,
    "ct": solving.ct,
    "preconditioners": solving.preconditioners,
    "emission": solving.emission,
    "volume": solving.volume,
    "large": large.slices,
    "few-views": large.few_views,
    "scans": solving.scans,
    "automatic": automatic.report,
    "drop-in": drop_in,
    "out-of-core": out_of_core,
    "start-up": startup.start_up,
}

parser = argparse.ArgumentParser(prog="python -m asv_benchmarks.peers", description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
chosen = parser.parse_args().sections or list(SECTIONS)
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
    SECTIONS[name]()
