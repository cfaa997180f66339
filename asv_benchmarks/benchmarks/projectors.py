"""Projection, by kernel, size and thread count."""

import numba
import numpy as np

import fastel


class _Projection:
    def prepare(self, beam, kernel, size, threads, slices=1):
        if threads > numba.config.NUMBA_NUM_THREADS:
            raise NotImplementedError  # asv's way to skip
        numba.set_num_threads(threads)
        angles = np.linspace(0, np.pi, 180, endpoint=False)
        if beam == "fan":
            geometry = fastel.FanBeam(2 * angles, size, 2 * size, size, 1.5)
        else:
            geometry = fastel.ParallelBeam(angles, size)
        self.A = fastel.Projector(geometry, kernel=kernel)
        self.image = np.random.default_rng(0).random((slices, size, size), np.float32)
        self.A.adjoint(self.A.forward(self.image))

    def time_forward_and_adjoint(self, *_):
        self.A.adjoint(self.A.forward(self.image))

    def peakmem_forward_and_adjoint(self, *_):
        self.A.adjoint(self.A.forward(self.image))


class Slice(_Projection):
    params = (["linear", "siddon", "strip"], [256, 1024], [1, 2])
    param_names = ("kernel", "size", "threads")

    def setup(self, kernel, size, threads):
        self.prepare("parallel", kernel, size, threads)


class FanSlice(_Projection):
    params = (["linear", "siddon", "strip"],)
    param_names = ("kernel",)

    def setup(self, kernel):
        self.prepare("fan", kernel, 256, numba.config.NUMBA_NUM_THREADS)


class Stack(_Projection):
    params = (["parallel", "fan"],)
    param_names = ("beam",)

    def setup(self, beam):
        self.prepare(beam, "linear", 256, numba.config.NUMBA_NUM_THREADS, slices=64)
