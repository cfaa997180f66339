import os
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="session")
def real_data():
    """The folder of measured scans, which is not part of the repository."""
    folder = os.environ.get("FASTEL_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set FASTEL_TEST_DATA to the folder of real scans")
    return Path(folder)


def pytest_configure():
    # The tests run on more threads than there are cores, where one that spins holds up the rest.
    os.environ.setdefault("GOMP_SPINCOUNT", "0")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for libraries that are yet to load
    threadpool_limits(1, "blas")
    if width := os.environ.get("FASTEL_TEST_REGISTER_BYTES"):
        from fastel._runtime import simd

        simd.REGISTER_BYTES = int(width)


def pytest_runtest_setup(item):
    if item.get_closest_marker("linux") and sys.platform != "linux":
        pytest.skip("needs Linux")


@pytest.fixture(scope="session")
def discs():
    """The exact sinogram of some discs within `radius` bins of the axis; its peak is about 2.

    `focus` is the distance from the source to the detector of a fan beam, in bins.
    """

    def sinogram(angles, bins=128, center=None, radius=48, focus=np.inf):
        rng = np.random.default_rng(1)
        u = (np.arange(3 * bins) - 1) / 3 - ((bins - 1) / 2 if center is None else center)
        fan = np.arctan(u / focus)
        t, theta = u * np.cos(fan) / radius, np.asarray(angles)[:, None] - fan
        shapes = [
            (0.08, 0.05, 0.88, 0.7),
            *rng.uniform([-0.5, -0.5, 0.04, -0.5], [0.5, 0.5, 0.14, 1.5], (14, 4)),
        ]
        total = sum(
            2
            * value
            * np.sqrt(np.maximum(r**2 - (t - x * np.cos(theta) - y * np.sin(theta)) ** 2, 0))
            for x, y, r, value in shapes
        )
        return total.reshape(len(theta), bins, 3).mean(axis=2)

    return sinogram


class Bench:
    """Exact scans of discs ``(x, y, radius, value)``, in pixels, and their files."""

    OBJECT = ((3, -2, 36, 0.014), (-14, 9, 9, 0.014), (16, -10, 7, -0.014), (7, 18, 4, 0.03))

    def __init__(self, folder, bins=96):
        self.folder, self.bins = folder, bins
        self.x, self.y = np.meshgrid(*[np.arange(bins) - (bins - 1) / 2] * 2)
        self.y = -self.y

    def project(self, degrees, discs=OBJECT, shifts=0.0, focus=np.inf):
        """`shifts` move the views along the detector; `focus` makes a fan, seen at the axis."""
        u = (np.arange(3 * self.bins) - 1) / 3 - (self.bins - 1) / 2 - np.reshape(shifts, (-1, 1))
        fan = np.arctan(u / focus)
        t, theta = u * np.cos(fan), np.deg2rad(degrees)[:, None] - fan
        chords = (
            2 * value * np.sqrt((r**2 - (t - x * np.cos(theta) - y * np.sin(theta)) ** 2).clip(0))
            for x, y, r, value in discs
        )
        return sum(chords).reshape(len(theta), -1, 3).mean(axis=2)

    def balls(self, degrees, balls, rows, roll=0.0, shifts=0.0, lifts=0.0):
        """(views, rows, bins) frames of balls ``(x, y, z, radius, value)``; `roll` in degrees."""
        theta = np.deg2rad(degrees)[:, None, None]
        across = np.arange(self.bins) - (self.bins - 1) / 2 - np.reshape(shifts, (-1, 1, 1))
        down = np.arange(rows)[:, None] - (rows - 1) / 2 - np.reshape(lifts, (-1, 1, 1))
        point = (across + 1j * down) * np.exp(1j * np.deg2rad(roll))
        total = 0
        for x, y, z, r, value in balls:
            away = np.abs(point - (x * np.cos(theta) + y * np.sin(theta) + 1j * z))
            total = total + 2 * value * np.sqrt((r**2 - away**2).clip(0))
        return total

    def truth(self, discs=OBJECT):
        return sum(
            value * np.clip(r + 0.5 - np.hypot(self.x - x, self.y - y), 0, 1)
            for x, y, r, value in discs
        )

    def error(self, image, discs=OBJECT):
        truth = self.truth(discs)
        return np.linalg.norm(image - truth) / np.linalg.norm(truth)

    def save(self, counts, degrees, flats=None, darks=None):
        """A DXchange file. One number stands for one even flat or dark."""
        counts = counts[:, None] if counts.ndim == 2 else counts
        with h5py.File(path := self.folder / "scan.h5", "w") as file:
            file["exchange/data"], file["exchange/theta"] = counts, degrees
            file["exchange/data"].attrs["axes"] = "theta:y:x"
            file["exchange/theta"].attrs["units"] = "degrees"
            for name, frames in ("data_white", flats), ("data_dark", darks):
                if frames is not None:
                    shape = (len(frames) if np.ndim(frames) else 1, *counts.shape[1:])
                    file[f"exchange/{name}"] = np.broadcast_to(frames, shape)
        return path


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
