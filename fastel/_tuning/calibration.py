"""The choices of `reconstruct` for a volume that is read, and later solved, a part at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from fastel._checks import Array
from fastel._penalties import Penalty
from fastel._projectors import Setup, as_system
from fastel._tuning.measured import Measured
from fastel._tuning.samples import choose_samples
from fastel._tuning.settings import Settings
from fastel._tuning.tuning import Tuning


class Chosen(TypedDict):
    """Options of `reconstruct` that leave nothing open."""

    penalty: Penalty
    alpha: float
    sharpness: float
    margin: int


def calibrate(
    read: Callable[[int], tuple[Array, Array | None]],
    n_slices: int,
    A: Setup,
    *,
    penalty: str | Penalty,
    alpha: float | str,
    sharpness: float,
    noise: str,
    weights: ArrayLike | str | None,
    nonnegative: bool,
    mask: ArrayLike | None,
    margin: int | str,
    psf: float | None,
    factors: ArrayLike | None,
    background: ArrayLike | None,
    **solving: object,
) -> Chosen:
    """The options with which `reconstruct` gives a chunk of a volume what it gives the whole.

    ``read`` gives a slice's sinogram and its weights or None. The options are all of
    `reconstruct`'s, of which those for ``solving`` play no part. A whole system's data are all
    read.
    """
    system = as_system(A, ())
    settings = Settings.of(penalty, alpha, sharpness, margin, nonnegative).on(system)

    def measure(indices: list[int]) -> Measured:
        def part(value: ArrayLike | None) -> ArrayLike | None:
            if value is None or system.whole or np.ndim(value) != 3:
                return value
            stack = cast(Array, value)  # or a lazy array, of which only these slices are read
            return np.stack([stack[i % len(stack)] for i in indices])

        sinograms, own = zip(*map(read, indices), strict=True)
        given = part(weights) if own[0] is None else np.stack(own)
        data = np.ma.stack(sinograms)
        return Measured.of(
            data, system, noise, given, part(mask), psf, part(factors), part(background)
        )

    if not settings.complete:
        samples = choose_samples(system, lambda index: measure([index]).inputs.data[0], n_slices)
        measured = measure(np.arange(n_slices)[samples].tolist())
        settings = Tuning(settings, measured, slice(None)).settle()
    assert settings.alpha is not None and settings.margin is not None
    return Chosen(
        penalty=settings.penalty,
        alpha=settings.alpha,
        sharpness=settings.sharpness,
        margin=settings.margin,
    )
