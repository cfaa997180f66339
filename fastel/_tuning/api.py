"""The call that most users need, and its choices for a volume that is solved in parts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._penalties import Penalty, resolve
from fastel._progress import passes, progress_bar
from fastel._projectors import SystemLike, as_system
from fastel._projectors.protocol import Divisible
from fastel._solvers import preconditioners, primal_dual
from fastel._solvers.descent import Descent
from fastel._solvers.driver import (
    Callback,
    Result,
    Step,
    batch_size,
    batches,
    drive,
    has_room,
    is_coupled,
)
from fastel._solvers.problem import Problem
from fastel._solvers.slabs import Place
from fastel._tuning import constants, padding, volume
from fastel._tuning.start import feasible, first_images, osem_images
from fastel._tuning.tuning import Settings, Tuning, choose_samples


def reconstruct(
    sinogram: ArrayLike,
    A: SystemLike,
    *,
    penalty: str | Penalty = "el",
    alpha: float | str = "auto",
    sharpness: float = 0.0,
    noise: str = "gaussian",
    weights: ArrayLike | str | None = None,
    robust: bool = False,
    nonnegative: bool = True,
    mask: ArrayLike | None = None,
    margin: int | str = "auto",
    psf: float | None = None,
    factors: ArrayLike | None = None,
    background: ArrayLike | None = None,
    subsets: int | None = None,
    preconditioner: str | None = "auto",
    iterations: int = 300,
    tolerance: float | None = None,
    initial: ArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """A regularised reconstruction with nothing to tune.

    It solves ``A* W (A u - b) + alpha R(u) u = 0`` under the constraints. Scaling the data scales
    the image and changes nothing else. A stack gets one alpha and one edge scale.

    Parameters
    ----------
    sinogram : (views, detectors) or (slices, views, detectors) array_like
        Line integrals, or counts with ``noise="poisson"``. Masked values are ignored.
    A : Projector, geometry or angles in radians
    penalty : {"el", "auto", "patch", "rdp", "tv", "tv-l2", "huber", "tikhonov"} or Penalty
        "auto" keeps EL unless a form of `Patch` predicts held-out views better.
        "el" is `EL.adaptive`; ``EL()`` is the paper's. The two TVs have ``eps=3e-3`` by name.
    alpha : float or "auto"
        The penalty's strength. "auto" takes the one that best predicts held-out views.
    sharpness : float
        Each step up halves the automatic alpha, and each step down doubles it.
    noise : {"gaussian", "poisson"}
        For counts, ``W`` also holds the inverse of their mean.
    weights : array_like or "transmission", optional
        Each ray's inverse variance. Zero means ignored, even if the value is NaN.
        "transmission" is ``exp(-sinogram)``.
    robust : bool
        Whether rays that lie far beyond the noise lose their weight, in the choice of alpha too.
    nonnegative : bool
        Whether the image is kept from falling below zero.
    mask : array_like, optional
        Where the object may be. The image is zero elsewhere.
    margin : int or "auto"
        Pixels added on each side while solving, for an object that leaves the field of view.
    psf, factors, background : optional
        The detector's response, as in `mlem`.
    subsets : int, optional
        For counts: start from MLEM with this many ordered subsets, instead of from FBP.
    preconditioner : {"auto", "fourier", "cholmod", "superlu", None}
    iterations : int
        The most to run. Each projects all views about once each way.
    tolerance : float, optional
        Stop when the estimated distance to the solution is this share of the image. By default
        0.001, or 0.01 with a margin. Where rays cross the slices it bounds the last three steps
        instead, and is 0.003; on a large volume that goes in passes, the change in one,
        and is 0.005.
    initial, callback, progress
        As in `cgls`.

    Returns
    -------
    Result
        The image, in the data's unit per unit of length, and how it was found.

    References
    ----------
    Kazantsev et al., arXiv 1509.04706 (2015), for the penalty.

    Examples
    --------
    >>> import fastel
    >>> case = fastel.simulate.ct_case(64, views=40)
    >>> image = fastel.reconstruct(case.sinogram, case.projector).image
    >>> fastel.simulate.rmse(image, case.area_truth) < 0.1
    True
    """
    check(
        penalty=penalty, alpha=alpha, sharpness=sharpness, noise=noise, weights=weights,
        nonnegative=nonnegative, margin=margin, psf=psf, subsets=subsets,
        preconditioner=preconditioner, iterations=iterations, tolerance=tolerance,
        callback=callback, robust=robust,
    )  # fmt: skip
    problem = Problem.of(
        "sinogram", sinogram, A, weights=weights, mask=mask, poisson=noise == "poisson", psf=psf,
        factors=factors, background=background, robust=robust, ignore="weights",
    )  # fmt: skip
    system = problem.A
    if problem.weights is not None and not problem.weights.any() and problem.single:
        raise ValueError("all weights are zero, so there are no data to reconstruct from")
    if subsets is not None:
        _checks.integer("subsets", subsets, maximum=system.n_views)
    first = problem.like_image("initial", initial)
    settings = Settings.of(system, penalty, alpha, sharpness, margin, nonnegative)
    if primal_dual.is_large(system):
        assert isinstance(system, Divisible)
        with progress_bar(progress and settings.alpha is None, "choosing alpha") as advance:
            settings = volume.settle(
                settings, system, problem.subset, problem.mask, Place(), advance
            )
        wanted = preconditioner == "auto" and subsets is None
        if (wanted and primal_dual.is_sooner(system, settings.penalty)) or not has_room(problem):
            return _in_slabs(problem, settings, first, tolerance, iterations, callback, progress)
    batch_size(problem, callback is not None or is_coupled(problem, settings.penalty))  # or refuse

    leading, start = problem.part(batches(problem, 1)[0]), None
    if not settings.complete:
        samples = choose_samples(system, problem.data.__getitem__, len(problem.data))
        with progress_bar(progress and settings.alpha is None, "choosing alpha") as advance:
            tuning = Tuning(
                settings, problem.part(samples) if problem.count > 1 else leading, advance
            )
            settings = tuning.settle()
        if problem.count == 1 and subsets is None:
            start = tuning.start
        del tuning
    assert settings.alpha is not None and settings.margin is not None
    wide = padding.enlarged(system, settings.margin)
    if wide is not system:
        leading, start = padding.padded(leading, wide), None
    name = preconditioners.resolve(preconditioner, leading, settings.penalty, settings.alpha)
    if tolerance is None:
        tolerance = padding.loosened(constants.TOLERANCE, system, settings.margin)
    watched = padding.field_of_view(wide) if settings.margin else None
    descent = Descent(
        settings.penalty, settings.alpha, name, nonnegative, tolerance, watched, first is None
    )

    def steps(slices: slice) -> Iterator[Step]:
        part = leading if problem.count == 1 else padding.padded(problem.part(slices), wide)
        if first is not None:
            images = padding.pad(first[slices], system, wide)
        elif subsets is not None:
            images = osem_images(part, subsets)
        else:
            images = first_images(part) if start is None else start
        for step in descent.steps(part, feasible(images, nonnegative, part.mask)):
            yield Step(padding.crop(step.images, system, wide), *step[1:])

    return drive(
        steps,
        problem,
        iterations=iterations,
        callback=callback,
        progress=progress,
        alpha=settings.alpha,
        preconditioner=name,
        penalty=settings.penalty,
    )


def _in_slabs(
    problem: Problem,
    settings: Settings,
    first: Array | None,
    tolerance: float | None,
    iterations: int,
    callback: Callback | None,
    progress: bool,
) -> Result:
    """Solve a large volume by the primal-dual iteration."""
    A = problem.A
    assert isinstance(A, Divisible)
    solver = volume.solver_for(settings, A, problem.subset, problem.mask, tolerance)
    initial = None if first is None else volume.on_grid(first, A, solver.A, "edge")

    def steps(_: slice) -> Iterator[Step]:
        with passes(progress) as forecast:
            for step in solver.steps(Place(), initial, forecast=forecast):
                yield Step(padding.crop(step.images, A, solver.A), *step[1:])

    return drive(
        steps,
        problem,
        iterations=iterations,
        callback=callback,
        progress=False,
        alpha=solver.alpha,
        penalty=solver.penalty,
        lean=True,
    )


def check(
    *,
    penalty: str | Penalty,
    alpha: float | str,
    sharpness: float,
    noise: str,
    weights: object,
    robust: bool,
    nonnegative: bool,
    margin: int | str,
    psf: float | None,
    subsets: int | None,
    preconditioner: str | None,
    iterations: int,
    tolerance: float | None,
    callback: Callback | None,
    **_: object,
) -> None:
    """Refuse keywords that are wrong whatever the data."""
    rivals = resolve(penalty, tuned=True)[1:]
    if abs(_checks.number("sharpness", sharpness)) > 20:
        raise ValueError(f"sharpness must lie between -20 and 20, not {sharpness:g}")
    if not _is_auto("alpha", alpha):
        _checks.number("alpha", alpha, minimum=0)
        if sharpness:
            raise ValueError(
                "give alpha or sharpness, not both: sharpness moves the automatic alpha"
            )
        if rivals:
            raise ValueError(
                "penalty='auto' chooses alpha too, as each penalty needs its own: pass sharpness "
                "instead, or both the penalty and the alpha of an earlier result"
            )
    if not _is_auto("margin", margin):
        _checks.integer("margin", margin, 0)
    for name, switch in (("nonnegative", nonnegative), ("robust", robust)):
        if not isinstance(switch, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {switch!r}")
    _checks.choice("preconditioner", preconditioner, preconditioners.NAMES)
    _checks.integer("iterations", iterations)
    _checks.number("tolerance", tolerance or 0, minimum=0)
    _checks.number("psf", psf or 0, minimum=0)
    _checks.function("callback", callback)
    poisson = _checks.choice("noise", noise, ("gaussian", "poisson")) == "poisson"
    if (
        isinstance(weights, str)
        and _checks.choice("weights", weights, ["transmission"])
        and poisson
    ):
        raise ValueError("weights='transmission' is for line integrals, not noise='poisson'")
    if subsets is not None and _checks.integer("subsets", subsets) and not poisson:
        raise ValueError("subsets is for counts: it needs noise='poisson'")


def _is_auto(name: str, value: float | str) -> bool:
    if isinstance(value, str) and value != "auto":
        raise ValueError(f"{name} must be a number or 'auto', not {value!r}")
    return isinstance(value, str)


def calibrate(
    read: Callable[[int], tuple[Array, Array | None]], n_slices: int, A: SystemLike, **keywords: Any
) -> dict[str, object]:
    """The keywords with which `reconstruct` gives a chunk of a volume what it gives the whole.

    ``read`` gives a slice's sinogram and its weights or None. ``keywords`` are all of
    `reconstruct`'s. A whole system's data are all read.
    """
    system = as_system(A, ())
    names = ("penalty", "alpha", "sharpness", "margin", "nonnegative")
    settings = Settings.of(system, *(keywords[name] for name in names))

    def problem(indices: list[int]) -> Problem:
        def part(value: ArrayLike | None) -> Any:
            if value is None or system.whole or np.ndim(value) != 3:
                return value
            stack = cast(Array, value)  # or a lazy array, of which only these slices are read
            return np.stack([stack[i % len(stack)] for i in indices])

        sinograms, own = zip(*map(read, indices), strict=True)
        given = {
            name: part(keywords[name]) for name in ("weights", "mask", "factors", "background")
        }
        if own[0] is not None:
            given["weights"] = np.stack(own)
        given |= {"poisson": keywords["noise"] == "poisson", "psf": keywords["psf"]}
        given["robust"] = keywords["robust"]
        checked = Problem.of("sinogram", np.ma.stack(sinograms), system, ignore="weights", **given)
        return checked.part(slice(None))

    if not settings.complete:
        samples = choose_samples(system, lambda index: problem([index]).data[0], n_slices)
        settings = Tuning(settings, problem(np.arange(n_slices)[samples].tolist())).settle()
    return {name: getattr(settings, name) for name in names[:-1]}
