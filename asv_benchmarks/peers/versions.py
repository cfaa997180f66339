"""This work tree and an earlier commit, each in a process of its own, to be timed side by side."""

import contextlib
import functools
import io
import os
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np

from . import timing

HERE = Path(__file__).parents[2]
BASELINE = "68816c8"
"""Version 0.1, which traces every ray."""
RELEASE = "002275b"
"""The last release."""

_SERVE = """
import pickle, sys, time
import numpy as np, fastel
names, requests, answers = dict(globals()), sys.stdin.buffer, sys.stdout.buffer
sys.stdout = sys.stderr
while requests.peek(1):
    expression, values = pickle.load(requests)
    names.update(values)
    pickle.dump(eval(expression, names), answers)
    answers.flush()
"""


@functools.cache
def baseline(commit=BASELINE):
    """The folder that holds an earlier commit's package."""
    home = HERE / ".asv" / commit
    if not home.exists():
        packed = subprocess.check_output(["git", "-C", HERE, "archive", commit, "fastel"])
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(home, filter="data")
    return home


def python(home, *words, **environment):
    """The arguments for `subprocess` that run Python with the package in ``home``."""
    environment = os.environ | environment | {"PYTHONPATH": str(home)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    return {"args": [sys.executable, "-P", *map(str, words)], "env": environment}


class Version:
    """A process that evaluates expressions in ``np``, ``fastel`` and the values that it is sent."""

    def __init__(self, home, **values):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(**python(home, "-c", _SERVE), **pipes)
        self("None", **values)

    def __call__(self, expression, **values):
        pickle.dump((expression, values), self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def seconds(self, expression):
        """How long an expression takes. Its value stays in the process, as ``result``."""
        now = f"time.{timing.clock}()"
        return self(f"(start := {now}, result := ({expression}), {now} - start)[2]")

    def peak_gigabytes(self):
        """The most memory that it has held, by Linux's count."""
        lines = Path(f"/proc/{self._process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if "VmHWM" in line) * 1024 / 1e9

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.communicate()


@contextlib.contextmanager
def release_and_now(**values):
    """A `Version` of the last release, and one of this work tree."""
    with Version(baseline(RELEASE), **values) as old, Version(HERE, **values) as new:
        yield old, new


def alternating(jobs, rounds):
    """The seconds of pairs of a version and an expression, by job and round, once all are warm."""
    times = [[version.seconds(job) for version, job in jobs] for _ in range(rounds + 1)]
    return np.transpose(times[1:])
