"""From a raw file to a checked image."""

import tempfile
from pathlib import Path

import numpy as np

import fastel
from fastel import simulate

JOBS = {
    "fbp": {"method": "fbp"},
    "default": {},
    "low counts": {},
    "align": {"align": True, "method": "fbp"},
    "beam hardening": {"beam_hardening": "auto", "method": "fbp"},
}


class RawScan:
    params = (list(JOBS),)
    param_names = ("job",)

    def setup(self, job):
        if not hasattr(fastel, "reconstruct_scan"):
            raise NotImplementedError
        angles, photons = np.linspace(0, np.pi, 180, endpoint=False), 20 if "low" in job else 10**4
        x = np.linspace(-1, 1, 256)
        self.truth = 0.008 * (
            (np.hypot(x, x[:, None]) < 0.8) & (np.hypot(x - 0.3, x[:, None]) > 0.2)
        )
        passed = np.exp(-fastel.Projector(fastel.ParallelBeam(angles, 256)).forward(self.truth))
        counts = np.random.default_rng(0).poisson(photons * passed)[:, None]
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, "scan.npz")
        np.savez(self.path, data=counts, flat=np.full((1, 1, 256), photons), theta=angles)
        self.time_reconstruct_scan(job)

    def teardown(self, _):
        self.folder.cleanup()

    def time_reconstruct_scan(self, job):
        self.image = fastel.reconstruct_scan(self.path, **JOBS[job]).image

    def peakmem_reconstruct_scan(self, job):
        self.time_reconstruct_scan(job)

    def track_error(self, _):
        return simulate.rmse(self.image, self.truth)
