"""Cone-beam projection, FDK and reconstruction."""

import importlib.util
import tempfile
from pathlib import Path

import numpy as np

import fastel


def _scan(size, views, roll=0.0):
    if not hasattr(fastel, "ConeBeam"):
        raise NotImplementedError  # asv's way to skip
    angles = np.arange(views) * 2 * np.pi / views
    return fastel.Projector(
        fastel.ConeBeam(angles, (size, size), 3 * size, 3 * size, 2.0, roll=roll)
    )


def _ball(size):
    z, y, x = np.ix_(*[np.linspace(-1, 1, size, dtype="float32")] * 3)
    return (x**2 + y**2 + z**2 < 0.6).astype("float32")


class ConeProjection:
    """The cases are of about equal work, but for the general path, which is slower."""

    CASES = {  # noqa: RUF012
        "256 from 180": (256, 180),
        "512 from 24": (512, 24),
        "general, 256 from 30": (256, 30, 0.05),
    }
    params, param_names = (list(CASES),), ("case",)

    def setup(self, case):
        self.A = _scan(*self.CASES[case])
        self.volume = _ball(self.A.image_shape[0])
        tiny = _scan(8, 2, self.A.geometry.roll)
        tiny.adjoint(tiny.forward(_ball(8)))

    def time_forward_and_adjoint(self, _):
        self.A.adjoint(self.A.forward(self.volume))

    def peakmem_forward_and_adjoint(self, _):
        self.A.adjoint(self.A.forward(self.volume))


class Fdk:
    params, param_names = ([0.0, 0.05],), ("roll",)

    def setup(self, roll):
        self.A, self.volume = _scan(256, 180, roll), _ball(256)
        self.data = _scan(256, 1, roll).forward(self.volume).repeat(180, axis=1)  # a ball
        fastel.fbp(np.ones((8, 2, 8)), _scan(8, 2, roll))

    def time_fbp(self, _):
        fastel.fbp(self.data, self.A)

    def peakmem_fbp(self, _):
        fastel.fbp(self.data, self.A)

    def track_error(self, _):
        return float(fastel.simulate.rmse(fastel.fbp(self.data, self.A), self.volume))


class ConeReconstruction:
    def setup(self):
        self.A, self.volume = _scan(64, 24), _ball(64)
        self.data = self.A.forward(self.volume)
        self.data += np.random.default_rng(0).normal(0, 0.5, self.data.shape)
        self.image = fastel.reconstruct(self.data, self.A).image

    def time_reconstruct(self):
        fastel.reconstruct(self.data, self.A)

    def track_error(self):
        return float(fastel.simulate.rmse(self.image, self.volume))


class LargeConeReconstruction:
    """Large enough for the passes over slabs, in memory and on disk."""

    params, param_names, timeout = (["memory", "disk"],), ("arrays",), 300

    def setup(self, arrays):
        if arrays == "disk" and not importlib.util.find_spec("fastel._volume.passes"):
            raise NotImplementedError
        tiny = _scan(64, 8)
        fastel.reconstruct(tiny.forward(_ball(64)), tiny, iterations=1)
        self.A, self.volume = _scan(128, 32), _ball(128)
        self.data = self.A.forward(self.volume)
        self.data += np.random.default_rng(0).normal(0, 1, self.data.shape)

    def _solve(self, arrays):
        if arrays == "memory":
            return fastel.reconstruct(self.data, self.A).image
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "volume.npy")
            return fastel.reconstruct_volume(self.data, self.A, path, memory="50MB")[:]

    def time_reconstruct(self, arrays):
        self._solve(arrays)

    def peakmem_reconstruct(self, arrays):
        self._solve(arrays)
