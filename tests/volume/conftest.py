from types import SimpleNamespace

import numpy as np
import pytest

import fastel
from fastel._volume.methods import Method
from fastel._volume.run import Solve


@pytest.fixture(scope="session")
def scan():
    """A noisy scan of a ball with a tilted rod in it. The first and last slices hold only noise."""

    def make(n_slices=10, side=24, noise=0.2):
        z, y, x = np.meshgrid(
            *(np.linspace(-1, 1, n) for n in (n_slices, side, side)), indexing="ij"
        )
        truth = (x**2 + y**2 + 0.7 * z**2 < 0.65) * (1.0 + (np.hypot(x - 0.3 * z, y) < 0.25))
        angles = np.linspace(0, np.pi, 20, endpoint=False)
        A = fastel.Projector(fastel.ParallelBeam(angles, side))
        data = A.forward(truth)
        data += np.random.default_rng(0).normal(0, noise, data.shape).astype(np.float32)
        return SimpleNamespace(truth=truth, angles=angles, A=A, data=data)

    return make


@pytest.fixture
def chunks_of(monkeypatch):
    """Set the length of chunks, whatever the solvers' memory needs."""
    return lambda length: monkeypatch.setattr(Method, "longest", length)


@pytest.fixture
def solves(monkeypatch):
    """The slices that get solved. Setting ``fail_at`` interrupts the chunk that holds that one."""
    log = SimpleNamespace(slices=[], fail_at=None)
    solve = Solve.solve

    def logged(self, chunk, data):
        if log.fail_at in chunk.solved:
            log.fail_at, log.slices = None, []
            raise KeyboardInterrupt
        log.slices += chunk.solved
        return solve(self, chunk, data)

    monkeypatch.setattr(Solve, "solve", logged)
    return log
