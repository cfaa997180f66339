"""Whole reconstructions of the paper's two cases, and through a user's operator."""

import numpy as np

import fastel
from fastel import simulate


class _Solver:
    def time_solve(self, *_):
        self.solve()

    def peakmem_solve(self, *_):
        self.solve()

    def track_error(self, *_):
        result = self.solve()
        return simulate.rmse(np.squeeze(getattr(result, "image", result)), self.truth)

    track_error.unit = "relative RMSE"


class Transmission(_Solver):
    params = (["fbp", "cgls", "lagged", "lagged factorised", "given alpha", "automatic", "stack"],)
    param_names = ("method",)

    def setup(self, method):
        data, A, truth, _ = simulate.ct_case()
        self.truth = np.stack([truth] * 8) if method == "stack" else truth
        self.solve = {
            "fbp": lambda: fastel.fbp(data, A),
            "cgls": lambda: fastel.cgls(data, A),
            "lagged": lambda: fastel.lagged_diffusivity(data, A, preconditioner=None, tolerance=0),
            "lagged factorised": lambda: fastel.lagged_diffusivity(data, A, tolerance=0),
            "given alpha": lambda: fastel.reconstruct(data, A, alpha=40),
            "automatic": lambda: fastel.reconstruct(data, A),
            "stack": lambda: fastel.reconstruct(np.stack([data] * 8), A),
        }[method]
        self.solve()


class Emission(_Solver):
    """MLEM-EL, 130 x 5, at the paper's size."""

    def setup(self):
        A = fastel.Projector(fastel.ParallelBeam(np.linspace(0, np.pi, 300, endpoint=False), 400))
        image = simulate.bone_phantom().image
        counts, scale = simulate.emission_noise(A.forward(image), 1e7, psf=3)
        self.truth = image * scale
        self.solve = lambda n=130: fastel.mlem(
            counts, A, penalty="el", alpha=1, psf=3, iterations=n
        )
        self.solve(1)


class OwnModel(_Solver):
    """A sparse matrix, of which the solver knows nothing more."""

    def setup(self):
        if not hasattr(fastel, "Operator"):
            raise NotImplementedError  # asv's way to skip
        data, A, self.truth, _ = simulate.ct_case(96, views=40)
        matrix = A.matrix()
        self.solve = lambda: fastel.reconstruct(
            data, fastel.Operator(matrix, A.image_shape, A.sinogram_shape)
        )
        self.solve()


def timeraw_import():
    return "import fastel; fastel.reconstruct"
