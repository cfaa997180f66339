"""This work tree and an earlier commit, each in a process of its own, to be timed side by side."""

import functools
import io
import os
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

HERE = Path(__file__).parents[2]
BASELINE = "68816c8"
"""Version 0.1, which traces every ray."""

_SERVE = """
import pickle, sys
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
def baseline():
    """The folder that holds the baseline's package."""
    home = HERE / ".asv" / BASELINE
    if not home.exists():
        packed = subprocess.check_output(["git", "-C", HERE, "archive", BASELINE, "fastel"])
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

    def peak_gigabytes(self):
        """The most memory that it has held, by Linux's count."""
        lines = Path(f"/proc/{self._process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if "VmHWM" in line) * 1024 / 1e9

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.communicate()
