"""The patch penalty, and the choice among penalties."""

import numpy as np

import fastel
from fastel import simulate


def _require_patch():
    if not hasattr(fastel, "Patch"):
        raise NotImplementedError


class Penalties:
    params = (["patch", "auto"],)
    param_names = ("penalty",)

    def setup(self, penalty):
        _require_patch()
        data, A, self.truth, _ = simulate.ct_case(128, views=45, photons=3e4)
        self.solve = lambda: fastel.reconstruct(data, A, penalty=penalty).image
        self.image = self.solve()

    def time_solve(self, _):
        self.solve()

    def peakmem_solve(self, _):
        self.solve()

    def track_error(self, _):
        return simulate.rmse(self.image, self.truth)


class PatchVolume:
    """Ten iterations with the planes across the slices."""

    def setup(self):
        _require_patch()
        data, A, *_ = simulate.ct_case(96, views=30)
        stack, penalty = np.stack([data] * 16), fastel.Patch(scale=1, axial=1)
        self.solve = lambda: fastel.reconstruct(stack, A, penalty=penalty, alpha=30, iterations=10)
        self.solve()

    def time_solve(self):
        self.solve()

    def peakmem_solve(self):
        self.solve()
