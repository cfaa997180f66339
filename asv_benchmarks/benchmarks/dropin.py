"""ASTRA's calls on fastel, set-up included."""

import warnings

import numpy as np

import fastel.compat.astra as astra

TURN = np.linspace(0, 2 * np.pi, 90, endpoint=False)


class SmallCall:
    params, param_names = [32, 128], ["size"]

    def setup(self, size):
        self.image = np.ones((size, size), np.float32)
        self.time_fresh_projection(size)

    def time_fresh_projection(self, size):
        scan = astra.create_proj_geom("parallel", 1.0, size, TURN[:10])
        astra.create_sino(
            self.image, astra.create_projector("line", scan, astra.create_vol_geom(size))
        )
        astra.clear()


class Reconstruction:
    params, param_names = ["SART", "FDK_CUDA", "SIRT3D_CUDA"], ["algorithm"]

    def setup(self, algorithm):
        if algorithm != "SART" and not hasattr(astra, "data3d"):
            raise NotImplementedError  # asv's way to skip a commit that lacks it
        warnings.filterwarnings("ignore", "ASTRA's CUDA")
        if algorithm == "SART":
            scan = astra.create_proj_geom("parallel", 1.0, 512, TURN / 2)
            self.projector, self.iterations = (
                ("linear", scan, astra.create_vol_geom(512)),
                len(TURN),
            )
        else:
            scan = astra.create_proj_geom("cone", 1.5, 1.5, 64, 64, TURN, 256, 128)
            self.projector, self.iterations = ("cuda3d", scan, astra.create_vol_geom(64, 64, 64)), 5
        axes = [np.linspace(-1, 1, side) for side in astra.geom_size(self.projector[2])]
        self.truth = np.maximum(1 - np.square(np.meshgrid(*axes)).sum(axis=0) / 0.64, 0)
        self.data = astra.OpTomo(astra.create_projector(*self.projector)).FP(self.truth)
        self.reconstruct(algorithm)

    def teardown(self, algorithm):
        astra.clear()

    def reconstruct(self, algorithm):
        W = astra.OpTomo(astra.create_projector(*self.projector))
        return W.reconstruct(algorithm, self.data, self.iterations)

    def time_reconstruct(self, algorithm):
        self.reconstruct(algorithm)

    def peakmem_reconstruct(self, algorithm):
        self.reconstruct(algorithm)

    def track_error(self, algorithm):
        image = self.reconstruct(algorithm)
        return float(np.linalg.norm(image - self.truth) / np.linalg.norm(self.truth))
