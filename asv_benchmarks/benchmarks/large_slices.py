"""What large and small slices add to plain projection: gridding, FBP and set-up."""

import numpy as np

import fastel


def _scan(size, views, fan=False):
    angles = np.linspace(0, np.pi, views, endpoint=False)
    if fan:
        return fastel.FanBeam(2 * angles, size, 2 * size, size, 1.5)
    return fastel.ParallelBeam(angles, size)


class Gridding:
    params = ([180, 900],)
    param_names = ("views",)

    def setup(self, views):
        try:
            from fastel._projectors import system_of
        except ImportError:
            raise NotImplementedError from None  # asv's way to skip an older commit
        self.exact = system_of(fastel.Projector(_scan(1024, views)))
        # asv also runs this on older commits, which know it by the second name.
        self.gridded = getattr(self.exact, "gridded", None) or self.exact.stand_in
        self.image = np.random.default_rng(0).standard_normal((1, 1024, 1024), np.float32)
        self.time_forward_and_adjoint(views)

    def time_forward_and_adjoint(self, _):
        self.gridded.adjoint(self.gridded.forward(self.image))

    def peakmem_forward_and_adjoint(self, views):
        self.time_forward_and_adjoint(views)

    def track_error_on_white_noise(self, _):
        found, expected = (A.forward(self.image) for A in (self.gridded, self.exact))
        return fastel.simulate.rmse(found, expected)


class LargeFbp:
    params = (["parallel", "fan"],)
    param_names = ("beam",)

    def setup(self, beam):
        size, views = (512, 360) if beam == "fan" else (1024, 900)
        self.geometry = _scan(size, views, beam == "fan")
        self.truth = fastel.simulate.ct_phantom(size)
        self.data = fastel.Projector(self.geometry).forward(self.truth)
        self.time_fbp(beam)

    def time_fbp(self, _):
        fastel.fbp(self.data, self.geometry)

    def peakmem_fbp(self, _):
        fastel.fbp(self.data, self.geometry)

    def track_error(self, _):
        return fastel.simulate.rmse(fastel.fbp(self.data, self.geometry), self.truth)


class StackFbp:
    def setup(self):
        self.geometry, self.data = _scan(1024, 900), np.ones((8, 900, 1024), np.float32)
        self.time_fbp()

    def time_fbp(self):
        fastel.fbp(self.data, self.geometry)


class FewViews:
    """Defaults on a slice whose alpha comes from a binned copy."""

    def setup(self):
        self.geometry, self.truth = _scan(512, 90), fastel.simulate.shepp_logan(512)
        clean = fastel.Projector(self.geometry, kernel="strip").forward(self.truth)
        self.data = clean + np.random.default_rng(0).normal(0, 0.05 * clean.mean(), clean.shape)
        fastel.reconstruct(self.data, self.geometry, alpha=1e3, iterations=1)

    def time_solve(self):
        fastel.reconstruct(self.data, self.geometry)

    def track_error(self):
        return fastel.simulate.rmse(fastel.reconstruct(self.data, self.geometry).image, self.truth)


class NewProjector:
    params = (["parallel", "fan"], [32, 512])
    param_names = ("beam", "size")

    def setup(self, beam, size):
        self.geometry, self.image = _scan(size, 30, beam == "fan"), np.ones((size, size), "f4")
        self.time_first_call(beam, size)

    def time_first_call(self, *_):
        fastel.Projector(self.geometry).forward(self.image)
