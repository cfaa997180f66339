"""Whole reconstructions of the paper's two cases."""

import numpy as np

import fastel
from fastel import simulate


class _Solver:
    def time_solve(self, *_):
        self.solve()

    def peakmem_solve(self, *_):
        self.solve()


class Transmission(_Solver):
    params = (["fbp", "cgls", "lagged", "lagged factorised", "given alpha", "automatic", "stack"],)
    param_names = ("method",)

    def setup(self, method):
        data, A, *_ = simulate.ct_case()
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
        counts, _ = simulate.emission_noise(A.forward(simulate.bone_phantom().image), 1e7, psf=3)
        self.solve = lambda n=130: fastel.mlem(
            counts, A, penalty="el", alpha=1, psf=3, iterations=n
        )
        self.solve(1)

    def track_speed_up_over_astra(self):
        """Against 130 plain MLEM iterations on ASTRA's projector, of which 3 are timed."""
        import timeit

        try:
            import astra
        except ImportError:
            return float("nan")
        scan = astra.create_proj_geom("parallel", 1.0, 400, np.linspace(0, np.pi, 300, False))
        peer = astra.OpTomo(astra.create_projector("linear", scan, astra.create_vol_geom(400)))
        image = np.ones((400, 400), np.float32)
        theirs = timeit.timeit(lambda: peer.BP(peer.FP(image)), number=3) * 130 / 3
        return theirs / timeit.timeit(self.solve, number=1)

    track_speed_up_over_astra.unit = "times"


class DropIn:
    params = (["radon", "iradon", "iradon_sart"],)
    param_names = ("function",)

    def setup(self, function):
        from fastel.compat import skimage

        image = simulate.shepp_logan(256)
        self.function = getattr(skimage, function)
        self.data = image if function == "radon" else skimage.radon(image)
        self.function(self.data)

    def time_call(self, _):
        self.function(self.data)


def timeraw_import():
    return "import fastel; fastel.reconstruct"
