"""Volumes that go to disk: a stack in chunks, a cone in slabs, and a cone's alignment."""

import tempfile
from pathlib import Path

import numpy as np

import fastel


def _require_cones():
    if not hasattr(fastel, "ConeBeam"):
        raise NotImplementedError("this commit has no cone beams")


def _ball(shape):
    z, y, x = np.ogrid[tuple(slice(-1, 1, 1j * side) for side in shape)]
    return ((x - 0.2) ** 2 + y**2 + (z - 0.1) ** 2 < 0.3).astype("float32")


class Stored:
    params = (["stack", "cone", "cone in slabs"],)
    param_names = ("job",)

    def setup(self, job):
        _require_cones()
        angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
        cone = fastel.ConeBeam(angles, (128, 128), 400, 400, 2.0)
        self.A = fastel.Projector(fastel.ParallelBeam(angles, 128) if job == "stack" else cone)
        self.data = self.A.forward(_ball((128, 128, 128)))
        self.memory = "10MB" if job == "cone in slabs" else None
        self.folder = tempfile.TemporaryDirectory()
        self.time_fbp(job)

    def teardown(self, job):
        self.folder.cleanup()

    def time_fbp(self, job):
        output, options = Path(self.folder.name, "volume.npy"), {"method": "fbp", "overwrite": True}
        fastel.reconstruct_volume(self.data, self.A, output, memory=self.memory, **options)

    def peakmem_fbp(self, job):
        self.time_fbp(job)


class ConeScan:
    CENTER = 34.3

    def setup(self):
        _require_cones()
        angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
        A = fastel.Projector(fastel.ConeBeam(-angles, (64, 64), 200, 200, 2.0, self.CENTER))
        self.folder = tempfile.TemporaryDirectory()
        self.scan = Path(self.folder.name, "scan.npz")
        np.savez(
            self.scan, sinogram=A.forward(_ball(A.image_shape) / 32).swapaxes(0, 1), angles=angles
        )
        self.time_fdk()

    def teardown(self):
        self.folder.cleanup()

    def time_fdk(self):
        lengths = {"pixel_size": 2.0, "source_origin": 200, "origin_detector": 200}
        return fastel.reconstruct_scan(self.scan, cone=True, method="fbp", **lengths)

    def track_center_error(self):
        return abs(self.time_fdk().report.measured["center"] - self.CENTER)

    track_center_error.unit = "pixels"
