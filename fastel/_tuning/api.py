"""The call that most users need."""

from __future__ import annotations

from collections.abc import Iterator

from numpy.typing import ArrayLike

from fastel import _checks
from fastel._penalties import Penalty
from fastel._progress import progress_bar
from fastel._projectors import Setup
from fastel._solvers import preconditioners
from fastel._solvers.descent import Descent
from fastel._solvers.driver import Callback, Result, Step, drive
from fastel._tuning import constants
from fastel._tuning import margin as margins
from fastel._tuning.measured import Measured
from fastel._tuning.samples import choose_samples
from fastel._tuning.settings import Settings
from fastel._tuning.start import feasible, first_images
from fastel._tuning.survey import Survey
from fastel._tuning.tuning import Tuning


def reconstruct(
    sinogram: ArrayLike,
    A: Setup,
    *,
    penalty: str | Penalty = "el",
    alpha: float | str = "auto",
    sharpness: float = 0.0,
    noise: str = "gaussian",
    weights: ArrayLike | str | None = None,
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
    nonnegative : bool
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
        The most to run. Each projects about once each way.
    tolerance : float, optional
        Stop when the estimated distance to the solution is this share of the image. By default
        0.001, or 0.01 with a margin. Where rays cross the slices it bounds the last three steps
        instead, and is 0.003.
    initial, callback, progress
        As in `cgls`.

    Examples
    --------
    >>> import numpy as np, fastel
    >>> case = fastel.simulate.ct_case(64, views=40)
    >>> image = fastel.reconstruct(case.sinogram, case.projector).image
    >>> fastel.simulate.rmse(image, case.area_truth) < 0.1
    True
    """
    settings = Settings.of(penalty, alpha, sharpness, margin, nonnegative)
    _checks.choice("preconditioner", preconditioner, preconditioners.NAMES)
    iterations = _checks.integer("iterations", iterations)
    if tolerance is not None:
        tolerance = _checks.number("tolerance", tolerance, minimum=0)
    _checks.function("callback", callback)
    measured = Measured.of(sinogram, A, noise, weights, mask, psf, factors, background)
    inputs = measured.inputs
    if measured.weights is not None and not measured.weights.any() and inputs.single:
        raise ValueError("all weights are zero, so there are no data to reconstruct from")
    if subsets is not None:
        subsets = _checks.integer("subsets", subsets, maximum=inputs.data.shape[1])
        if not measured.poisson:
            raise ValueError("subsets is for counts: it needs noise='poisson'")
    first = inputs.like_image("initial", initial)
    settings, system = settings.on(inputs.A), inputs.A
    inputs.batch(callback is not None or inputs.coupled(settings.penalty))  # refuses too much

    leading = start = None  # the first problem's data term and image, if the tuning has them
    if not settings.complete:
        samples = choose_samples(system, inputs.data.__getitem__, len(inputs.data))
        with progress_bar(progress and settings.alpha is None, "choosing alpha") as advance:
            tuning = Tuning(settings, measured, samples, advance)
            settings = tuning.settle()
        if inputs.problems == 1:
            leading, start = tuning.misfit, tuning.start
        del tuning
    assert settings.alpha is not None and settings.margin is not None
    wide = system.enlarged(settings.margin)
    if leading is None or wide is not system:
        leading, start = measured.misfit(inputs.parts(1)[0], wide), None
    curvature = leading.curvature
    name = preconditioners.resolve(preconditioner, curvature, settings.penalty, settings.alpha)
    if tolerance is None:
        tolerance = margins.loosened(constants.TOLERANCE, system, settings.margin)
    watched = wide.field_of_view() if settings.margin else None
    descent = Descent(
        settings.penalty, settings.alpha, name, nonnegative, tolerance, watched, first is None
    )

    def steps(part: slice) -> Iterator[Step]:
        misfit = leading if inputs.problems == 1 else measured.misfit(part, wide)
        support = None if measured.mask is None else measured.mask[part]
        support = margins.pad_mask(support, system, wide)
        if first is not None:
            images = margins.pad(first[part], system, wide)
        elif start is not None and subsets is None:
            images = start
        else:
            images = first_images(Survey(misfit), subsets)
        for step in descent.steps(misfit, feasible(images, nonnegative, support), support):
            yield Step(margins.crop(step.images, system, wide), *step[1:])

    return drive(
        steps,
        inputs,
        iterations=iterations,
        callback=callback,
        progress=progress,
        alpha=settings.alpha,
        preconditioner=name,
        penalty=settings.penalty,
    )
