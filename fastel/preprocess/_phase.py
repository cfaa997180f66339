"""Phase retrieval for one material at one distance.

D. Paganin et al., "Simultaneous phase and amplitude extraction from a single defocused image of
a homogeneous object", Journal of Microscopy 206 (2002) 33.
"""

from __future__ import annotations

import math

import numpy as np

from fastel._checks import Array
from fastel._runtime.threads import thread_count

_KEV_MM = 1.239841984e-6  # a photon's energy times its wavelength
_DECAYS = 8  # of the kernel, beyond which under a thousandth of it lies


def decay_length(delta_beta: float, energy: float, distance: float) -> float:
    """The length in mm over which the filter's kernel falls by e, for keV and mm."""
    return math.sqrt(delta_beta * _KEV_MM / energy * distance / (4 * math.pi))


def phase_reach(length: float) -> int:
    """The pixels on each side that a retrieved value depends on."""
    return math.ceil(_DECAYS * length)


def retrieve_phase(frames: Array, length: float) -> Array:
    """The transmission at the object, from (views, rows, columns); `length` is in pixels."""
    from scipy import fft

    # A cosine transform mirrors the frames at their edges, so they need no padding.
    down, across = (np.pi * np.arange(count) / count for count in frames.shape[1:])
    spectrum = fft.dctn(frames, axes=(1, 2), workers=thread_count())
    spectrum /= (1 + length**2 * (down[:, None] ** 2 + across**2)).astype(spectrum.dtype)
    return fft.idctn(spectrum, axes=(1, 2), workers=thread_count(), overwrite_x=True)
