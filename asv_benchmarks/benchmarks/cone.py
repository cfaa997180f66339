"""Cone-beam projection, FDK and reconstruction."""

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
