"""Whole processes: how soon the first image comes."""

import functools
import subprocess
import tempfile

from .timing import race_table, turns
from .versions import HERE, baseline, python

_SMALL = """
import numpy as np, fastel
chords = np.sqrt(np.maximum(400 - (np.arange(64) - 31.5) ** 2, 0))
fastel.reconstruct(np.tile(chords, (40, 1)), np.arange(40) * np.pi / 40)
"""


def _run(home, code, cache):
    with tempfile.TemporaryDirectory() as empty:
        subprocess.run(**python(home, "-c", code, NUMBA_CACHE_DIR=cache or empty), check=True)


def start_up():
    with tempfile.TemporaryDirectory() as kept:
        cases = {
            "`import fastel`": ("import fastel", kept),
            "a first small reconstruction, cold JIT cache": (_SMALL, None),
            "the same, warm": (_SMALL, kept),
        }

        def row(name, code, cache):
            calls = [functools.partial(_run, home, code, cache) for home in (baseline(), HERE)]
            return name, "fastel 0.1", *turns(calls, 3, warm=bool(cache))[0].T

        race_table(row(name, *case) for name, case in cases.items())
