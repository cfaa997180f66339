"""The vector code stays inside its buffers, at every register width."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fastel
from fastel._runtime import simd
from fastel._runtime.jit import serial

TESTS = Path(__file__).parents[1]
KERNEL_TESTS = (
    "(transpose and float32) or equal_the_matrix or definition or third or (tiles and superlu)"
    " or (test_spect and transpose)"
)
TARGETS = {
    # Only here has a vector as few as two lanes, in float64.
    "generic CPU": ({"NUMBA_CPU_NAME": "generic"}, f"{KERNEL_TESTS} or adjoint_is_the_transpose"),
    # LLVM splits these vectors where the CPU lacks AVX-512, and the index arithmetic is the same.
    "64-byte registers": ({"FASTEL_TEST_REGISTER_BYTES": "64"}, KERNEL_TESTS),
}


def test_kernel_tests_pass_on_other_targets_with_bounds_checks():
    files = ["projectors/planar/test_exactness.py", "penalties", "solvers/test_lagged.py"]
    files += [
        "projectors/cone/test_cone_kernels.py",
        "projectors/test_spect.py",
        "host/test_simd.py",
    ]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    command += [*(str(TESTS / name) for name in files), f"{__file__}::test_bounds_by_definition"]
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_NUM_THREADS": "1"}
    checked["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads would spin against the other run
    runs = [
        subprocess.Popen(
            [*command, "-k", chosen], env=checked | variables, stdout=subprocess.PIPE, text=True
        )
        for variables, chosen in TARGETS.values()
    ]
    outputs = [run.communicate()[0] for run in runs]
    for target, run, output in zip(TARGETS, runs, outputs, strict=True):
        assert run.returncode == 0, f"{target}:\n{output}"


def test_bounds_by_definition():
    """Vector loads obey the bounds check, so that the run above means something."""

    @serial
    def read(values, index):
        return simd.total(simd.load(values, index))

    values, lanes = np.ones(40, np.float32), simd.lanes(np.float32)
    assert read(values, 40 - lanes) == lanes
    if os.environ.get("NUMBA_BOUNDSCHECK"):
        with pytest.raises(IndexError):
            read(values, 41 - lanes)


@pytest.mark.parametrize("kernel", ["linear", "siddon", "strip"])
@pytest.mark.parametrize("fan", [False, True])
def test_guard_values_around_the_buffers_survive(kernel, fan, monkeypatch):
    guards = []

    def guarded(shape, dtype):
        """Zeros between NaNs: a stray read spoils the result, and a stray write a guard."""
        whole = np.full(int(np.prod(shape)) + 2048, np.nan, dtype)
        whole[1024:-1024] = 0
        guards.extend([whole[:1024], whole[-1024:]])
        return whole[1024:-1024].reshape(shape)

    monkeypatch.setattr(simd, "aligned_zeros", guarded)
    angles = np.deg2rad([0, 1, 44, 45, 46, 90, 135, 200])
    for shape, bins, center in (((1, 1), 3, 1), ((33, 5), 70, -9.5), ((17, 64), 40, 20.2)):
        distances = (100, 50) if fan else ()
        beam = fastel.FanBeam if fan else fastel.ParallelBeam
        A = fastel.Projector(beam(angles, bins, *distances, 0.8, center), shape, 1.0, kernel)
        system = A._system
        images, sinograms = (guarded((system._block, *s), "f4") for s in (shape, A.sinogram_shape))
        images += 1
        system._single.forward(images[0], sinograms[0])
        system._single.adjoint(sinograms[0], images[-1])
        system._rays.forward_block(images, sinograms)
        system._rays.adjoint_block(sinograms, images)
        assert np.isfinite(images).all()
    assert all(np.isnan(guard).all() for guard in guards)
