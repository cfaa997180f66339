"""What the likeness of views tells of their angles and their axis, with no fit at all."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastel._checks import Array
from fastel._pipeline.checks.coarse import rms
from fastel.preprocess import bin_pixels

_HARMLESS = 0.02  # the relative error of the angles' range that does no visible harm
_ROUNDED = 0.06  # a range this close to twice or half the stated one is taken as that
_SHUFFLED = 4  # times the distance to the views that are most alike
_CLEARLY = 1.5  # times as much change down the rows as along them
_SHORT = 160  # degrees: a range that is clearly under half a turn


def likely_ranges(sinogram: Array, step: float, whole: bool) -> Iterator[tuple[float, str]]:
    """Factors by which angles `step` degrees apart may be wrong, each with its words.

    After half a turn a view comes again, mirrored, which leaves its amplitude spectrum as it is.
    `whole` says that each view holds all of the object.
    """
    spectra, views = np.abs(np.fft.rfft(sinogram))[:, 1:], len(sinogram)
    unlike = np.array([rms(spectra[lag:] - spectra[: views - lag]) for lag in range(views)])
    if unlike.max() < 2 * unlike[1]:  # a round object, noise, or views too far apart to compare
        return
    span, lags = step * views, np.arange(2, views)
    around = np.append(unlike, np.inf)
    dips = lags[(around[lags] < around[lags - 1]) & (around[lags] <= around[lags + 1])]
    deep = dips[unlike[dips] < unlike[dips].min(initial=np.inf) + 0.2 * np.ptp(unlike[1:])]
    for lag in deep[unlike[deep] < unlike.max() / 2][:3]:
        scale = 180 / (lag * step)
        if abs(scale - 1) < _HARMLESS + 1 / lag:
            break
        if abs(scale / 2 - 1) < _ROUNDED and abs(span - 180) < 5:
            yield 2.0, "a full turn is taken for a half"
        elif abs(scale * 2 - 1) < _ROUNDED and abs(span - 360) < 10:
            yield 0.5, "half a turn is taken for a full one"
        else:
            yield scale, f"the views fit about {span * scale:.0f} degrees, not {span:.0f}"
    # Under half a turn always fits better, so it is offered only if no view comes again.
    harmless = min(int(_HARMLESS * 180 / step) + 1, views - 1)
    if span > 175 and whole and unlike[min(round(180 / step), views - 1)] > unlike[harmless]:
        yield _SHORT / span, "the views cover under half a turn, unless the object changed"


def is_shuffled(sinogram: Array) -> bool:
    """Whether views are much more like some others than like their neighbours."""
    views = sinogram.astype(float)
    squares = (views**2).sum(axis=1)
    distances = squares + squares[:, None] - 2 * views @ views.T
    np.fill_diagonal(distances, np.inf)
    second_nearest = np.partition(distances, 1, axis=1)[:, 1].mean()
    return bool(np.diagonal(distances, 1).mean() > _SHUFFLED * second_nearest)


def moves_down_the_rows(frames: Array) -> bool:
    """Whether, in (rows, views, bins), the object moves from row to row and not along them.

    Each plane across the axis keeps its mass, so the sums across the axis are alike in all views.
    """
    frames = bin_pixels(frames, max(1, frames.shape[2] // len(frames)))
    profiles = [frames.mean(axis=2).T, frames.mean(axis=0)]
    profiles = [one - one.mean(axis=1, keepdims=True) for one in profiles]
    # Amplitude spectra show it even if the views jitter, but not for one lone particle.
    spectra = [np.abs(np.fft.rfft(one, norm="ortho")) for one in profiles]
    for down, along in profiles, spectra:
        moving_down, moving_along = (rms(one - one.mean(axis=0)) for one in (down, along))
        if moving_down > max(_CLEARLY * moving_along, 0.1 * rms(along)):
            return True
    return False
