"""The choices of `reconstruct` for a large volume, from a small copy of it and from one slice.

Both are gathered a few views at a time, so the choices are the same wherever the data lie, and
their cost hardly grows with the volume. Only where no rays stay near one slice, as in laminography,
is alpha tried on the volume itself.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._penalties import DEFAULT, Penalty
from fastel._penalties.base import slice_wise, traits
from fastel._progress import Advance, no_progress
from fastel._projectors.protocol import Divisible, Plane
from fastel._projectors.response import AXIAL_OVERLAP
from fastel._solvers.primal_dual import (
    TOLERANCE,
    PrimalDual,
    Rays,
    scattered_views,
    subsets_of,
    typical,
)
from fastel._solvers.problem import Problem, penalties_on
from fastel._solvers.slabs import Place, Slices
from fastel._tuning import alpha as strength
from fastel._tuning import constants, padding
from fastel._tuning.band import Bandwidth
from fastel._tuning.holdout import frequencies, power
from fastel._tuning.padding import Images
from fastel._tuning.tuning import Settings, Tuning

_SMALL = 56**3  # voxels: enough to show where the object lies, and whether it leaves the grid
_SMALL_VIEWS = 4  # for each voxel across it: more would tell nothing new
_TRIAL_TOLERANCE, _TRIAL_PASSES = 0.015, 20  # trials need only be told apart


def reduction(A: Divisible) -> int:
    """The binning of the small copy."""
    return max(math.ceil((A.shape[1] / _SMALL) ** (1 / 3)), 2)


def settle(
    given: Settings,
    A: Divisible,
    rays: Rays,
    mask: Images | None,
    place: Place,
    advance: Advance = no_progress,
) -> Settings:
    """The settings with nothing left open."""
    if mask is not None and given.margin is None:
        given = replace(given, margin=0)
    if given.complete:
        return given
    factor, subsets = reduction(A), subsets_of(A)
    views = scattered_views(A, math.ceil(_SMALL_VIEWS * max(A.image_shape) / factor))
    some = np.array_split(views, math.ceil(len(views) / len(subsets[0])))
    small = _joined([rays(part).coarser(factor) for part in some], A.coarser(factor), some)
    # Any alpha leaves only the margin and the scale to be settled. A user's penalty may fit only
    # the grid that it was made for.
    any_size = traits(given.penalty).builtin
    penalties = given.penalties if any_size else penalties_on(A, DEFAULT, tuned=True)
    rough = replace(given, penalties=penalties, alpha=0.0, margin=given.margin and 1)
    survey = Tuning(rough, small, advance)
    if given.margin is None:
        given = replace(given, margin=factor * (survey.settle().margin or 0))
    if given.complete:
        return given

    plane = A.plane(_masses(survey.start, A.image_shape[0], factor))
    flat = _plane_of(plane, rays, subsets)
    if plane.consistent and flat.data.any():
        # Interpolation between slices lowers the diagonal, but not the weight of smooth detail.
        ratio = A.response.diagonal / plane.A.response.diagonal / AXIAL_OVERLAP
        asked = replace(given, alpha=given.alpha and given.alpha / ratio)
        found = Tuning(asked, flat, advance).settle()
        return replace(
            found, alpha=ratio * (found.alpha or 0) if given.alpha is None else given.alpha
        )
    diagonal = float(typical(A, rays).diagonal[0])

    def filled(penalty: Penalty, alpha: float) -> Settings:
        """With the scale of the small copy, and the rest as alpha's share there implies."""
        asked = Settings(
            (penalty,), alpha * float(small.diagonal[0]) / diagonal, 0.0, 0, given.nonnegative
        )
        return replace(Tuning(asked, small).settle(), alpha=alpha, margin=given.margin)

    if given.alpha is not None:
        return filled(given.penalty, given.alpha)
    searches, width = [], Bandwidth.of(flat).width.mean()
    images = survey.start if any_size else np.zeros((1, *A.image_shape[1:]), A.dtype)
    for penalty in given.penalties:
        guess = strength.guess(flat, width, slice_wise(filled(penalty, 0.0).penalty), images)
        guess *= diagonal / float(flat.diagonal[0]) / AXIAL_OVERLAP / traits(penalty).axial_share

        def solver(alpha: float, penalty: Penalty = penalty) -> PrimalDual:
            return replace(
                solver_for(filled(penalty, alpha), A, rays, mask, _TRIAL_TOLERANCE), held_out=1
            )

        searches.append(_search(solver, guess, place, advance) if subsets[1:] else (0.0, guess))
    best = int(np.argmin([risk for risk, _ in searches]))
    return filled(given.penalties[best], searches[best][1] * 2.0**-given.sharpness)


def _masses(small: Array, depth: int, factor: int) -> Array:
    """The mass of each slice, from a small copy, but none where its blur leaves that in doubt."""
    masses = np.abs(small).sum(axis=(1, 2), dtype=float)
    beside = np.pad(masses, 1, "edge")
    inner = np.minimum(masses, np.minimum(beside[:-2], beside[2:]))
    places = (np.arange(depth) - (depth - 1) / 2) / factor + (len(masses) - 1) / 2
    return np.interp(
        places, range(len(masses)), inner if 2 * inner.max() > masses.max() else masses
    )


def _search(
    solver: Callable[[float], PrimalDual], guess: float, place: Place, advance: Advance
) -> tuple[float, float]:
    """The least ramp-filtered error in a held-out subset, and its alpha.

    Trials go downhill from the guess, and each goes on from the last.
    """
    risks: dict[int, float] = {}
    exponent = 0
    while True:
        trial = solver(guess * constants.SEARCH_STEP**exponent)
        steps = trial.steps(place, done=_TRIAL_PASSES * bool(risks))
        for step in itertools.islice(steps, _TRIAL_PASSES):
            advance(1)
            if step.converged:
                break
        del steps
        part = trial.rays(views := subsets_of(trial.A)[-1])
        residual = part.residual_of(trial.projection(place, views))
        weights = part.derivatives(residual, convex=True)[1]
        residual *= 1 if weights is None else np.sqrt(weights)
        risks[exponent] = float(power(residual) @ frequencies(residual.shape[2]))
        best = min(risks, key=risks.__getitem__)
        untried = [side for side in (best - 1, best + 1) if side not in risks]
        if not untried or not risks[best] or len(risks) == constants.MOST_TRIALS:
            break
        exponent = untried[0]
    place.forget("")
    low, high = (risks.get(best + side, risks[best]) - risks[best] for side in (-1, 1))
    lowest = best + ((low - high) / (low + high) / 2 if low and high else 0)  # of a parabola
    return risks[best], guess * constants.SEARCH_STEP**lowest


def _joined(parts: list[Problem], A: Divisible, subsets: list[Array]) -> Problem:
    """One problem from those of some subsets of a system's views."""
    views = np.concatenate(subsets)
    order = views.argsort()
    arrays: dict[str, Any] = {
        name: np.concatenate([part.by_ray[name] for part in parts], axis=1).take(order, 1)
        for name in parts[0].by_ray
    }
    return replace(parts[0], A=A.subset(views[order]), **arrays)


def _plane_of(plane: Plane, rays: Rays, subsets: list[Array]) -> Problem:
    """The problem of a plane's rays."""
    arrays: dict[str, Any] = {}
    for views in subsets:
        (own,) = np.nonzero(np.isin(plane.views, views))
        if len(own):
            part, (rows, columns) = rays(plane.views[own]), plane.pixels[:, own]
            for name, values in part.by_ray.items():
                out = arrays.setdefault(name, np.empty((1, *plane.pixels.shape[1:]), values.dtype))
                out[:, own] = values[rows, np.arange(len(own))[:, None], columns]
    return replace(part, A=plane.A, mask=None, **arrays)


def solver_for(
    settings: Settings, A: Divisible, rays: Rays, mask: Images | None, tolerance: float | None
) -> PrimalDual:
    """The solver on the grid that complete settings call for. ``mask`` is on the caller's."""
    assert settings.alpha is not None and settings.margin is not None
    wide = padding.enlarged(A, settings.margin)
    assert isinstance(wide, Divisible)
    added = padding.borders(A, wide)[0]
    return PrimalDual(
        wide,
        rays,
        settings.penalty,
        settings.alpha,
        settings.nonnegative,
        TOLERANCE if tolerance is None else tolerance,
        None if mask is None else on_grid(mask, A, wide, "constant"),
        (slice(added, -added or None), padding.field_of_view(wide) if settings.margin else None),
    )


def on_grid(images: Images, inner: Divisible, outer: Divisible, mode: padding.Mode) -> Slices:
    """A reader of images on the caller's grid, as slabs of the solver's."""
    return functools.partial(padding.slab_of, images, inner=inner, outer=outer, mode=mode)
