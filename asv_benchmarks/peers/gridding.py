"""Large slices by gridding: FBP against a NUFFT library, and the projector against ray tracing."""

import functools
import time

import numba
import numpy as np
from scipy import fft

import fastel
from fastel._projectors import system_of

from . import timing
from .foam import foam
from .timing import ratio, table, turns
from .versions import RELEASE, alternating, release_and_now


def nufft_fbp(stack, angles, padding):
    """FBP as a sum of plane waves, by FINUFFT. Each view is padded to so many times its length."""
    import finufft

    threads, side = numba.config.NUMBA_NUM_THREADS, stack.shape[-1]
    period = fft.next_fast_len(int(padding * side), real=True)
    # The ramp comes from its samples in space, which gets the mean right (Kak and Slaney, 3.61).
    lags, taps = np.abs(fft.fftfreq(period, 1 / period)).round(), np.zeros(period)
    taps[0], taps[lags % 2 == 1] = 1 / 4, -1 / (np.pi * lags[lags % 2 == 1]) ** 2
    omega = 2 * np.pi * fft.rfftfreq(period)
    halves = np.where((omega > 0) & (omega < np.pi), 2, 1)  # each wave stands for its conjugate too
    gains = fft.rfft(taps).real * halves * np.pi / (len(angles) * period)
    down, across = np.outer(-np.sin(angles), omega), np.outer(np.cos(angles), omega)
    shift = omega * (side - 1) / 2 + (down + across) * (side // 2 - (side - 1) / 2)
    factors = (gains * np.sinc(omega / (2 * np.pi)) ** 2 * np.exp(1j * shift)).astype(np.complex64)
    options = {"eps": 1e-3, "upsampfac": 1.25, "nthreads": threads, "dtype": "complex64"}
    plan = finufft.Plan(1, (side, side), threads, isign=1, **options)
    plan.setpts(down.astype(np.float32).ravel(), across.astype(np.float32).ravel())
    images = np.empty((len(stack), side, side), np.float32)
    for first in range(0, len(stack), threads):
        some = np.arange(first, first + threads) % len(stack)
        waves = fft.rfft(stack[some], period, workers=threads) * factors
        images[some] = plan.execute(waves.reshape(threads, -1)).real
    return images


class _Peer:
    """Stands beside the versions, with the padding for an expression."""

    def __init__(self, stack, angles):
        self._call = functools.partial(nufft_fbp, stack, angles)

    def seconds(self, padding):
        now = getattr(time, timing.clock)
        start, self.first = now(), self._call(padding)[0].copy()
        return now() - start


def large_fbp(size=2048, views=1800, slices=16):
    """From noise-free sinograms and the angles, so every call pays for its own set-up."""
    data, angles, truth = foam(size, views, None)
    stack, job = np.repeat(data[None], slices, axis=0), "fastel.fbp(stack, angles)"
    peers = _Peer(stack, angles), _Peer(stack, angles)
    with release_and_now(stack=stack, angles=angles) as (old, new):
        times = alternating([(new, job), (old, job), *zip(peers, (2, 1), strict=True)], 3)
        images = [new("result[-1]"), old("result[-1]"), *(peer.first for peer in peers)]
    names = "fastel", RELEASE, "FINUFFT, views padded to twice their length", "FINUFFT, unpadded"
    field = np.hypot(*(np.indices(truth.shape) - (size - 1) / 2)) < size / 2

    def row(name, own, image):
        errors = (f"{fastel.simulate.rmse(image[part], truth[part]):.4f}" for part in (..., field))
        return name, np.median(own) / slices, ratio(own, times[0]), *errors

    title = f"FBP, {slices} slices of {size} x {size}, {views} views"
    header = title, "seconds a slice", "ratio", "error", "in the field of view"
    table(header, map(row, names, times, images))


def projector(cases=((2048, 1800), (1024, 180))):
    def row(size, views):
        _, angles, truth = foam(size, views)
        exact = system_of(fastel.Projector(fastel.ParallelBeam(angles, size)))
        calls = [lambda A=A: A.adjoint(A.forward(truth[None])) for A in (exact, exact.gridded)]
        traced, gridded = turns(calls, 3)[0].T
        gap = fastel.simulate.rmse(exact.gridded.forward(truth[None]), exact.forward(truth[None]))
        case = f"{size} x {size}, {views} views"
        return case, np.median(traced), np.median(gridded), ratio(traced, gridded), gap

    header = ("forward plus adjoint", "traced (s)", "gridded (s)", "ratio", "gap on the foam")
    table(header, (row(*case) for case in cases))
