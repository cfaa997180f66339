"""Kill runs at every n-th thing that they do to a file: killed_runs.py FOLDER SUFFIXES N.

Each run is a fork that leaves its remains in a folder of its own.
"""

import itertools
import os
import signal
import sys
from pathlib import Path

import h5py
import tifffile  # noqa: F401 (or each fork would import it again)

import fastel
from fastel._volume.methods import Method


def run(folder, output):
    with h5py.File(folder / "in.h5") as file:
        fastel.reconstruct_volume(file["data"], file["angles"][()], output, method="fbp")


def die_at(step, output):
    steps = itertools.count()

    def hook(event, args):
        ours = event.startswith(("open", "os.")) and f"{output}.partial" in str(args[:1])
        if ours and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


def main(folder, suffixes, stride):
    Method.longest = 7
    run(folder, folder / "unbroken.npy")
    for first, suffix in enumerate(suffixes):
        for step in itertools.count(first % stride, stride):
            output = folder / f"killed-{first}-{step}" / f"out{suffix}"
            output.parent.mkdir()
            if not os.fork():
                die_at(step, output)
                run(folder, output)
                os._exit(0)
            status = os.waitstatus_to_exitcode(os.wait()[1])
            assert status in (0, -signal.SIGKILL)
            if status == 0:
                break


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2].split(","), int(sys.argv[3]))
