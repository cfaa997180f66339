"""The call that most users need."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._penalties import Penalty, couples_slices
from fastel._projectors import Setup
from fastel._reconstruct import margin as margins
from fastel._reconstruct.measured import Measured
from fastel._reconstruct.samples import choose_samples
from fastel._reconstruct.start import feasible, first_images
from fastel._reconstruct.tuning import Settings, Tuning
from fastel._solvers import preconditioners
from fastel._solvers.descent import Descent
from fastel._solvers.driver import Callback, Result, Step, drive, progress_bar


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
    penalty : {"el", "tv", "tv-l2", "huber", "tikhonov"} or Penalty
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
        0.001, or 0.01 with a margin.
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
    inputs.batch(callback is not None or couples_slices(settings.penalty))  # refuses too much

    start = None
    if not settings.complete:
        tuning = Tuning(
            settings, measured, choose_samples(inputs.data.__getitem__, len(inputs.data))
        )
        with progress_bar(progress and settings.alpha is None, "choosing alpha") as advance:
            settings = tuning.settle(advance)
        if len(inputs.data) == 1 and not settings.margin and subsets is None:
            start = tuning.start
        del tuning
    assert settings.alpha is not None and settings.margin is not None
    border, wide = settings.margin, margins.widen(inputs.A, settings.margin)
    curvature = measured.misfit(slice(0, 1), wide).curvature
    name = preconditioners.resolve(preconditioner, curvature, settings.penalty, settings.alpha)
    if tolerance is None:
        tolerance = 1e-3 * (margins.LOOSER if border else 1)
    descent = Descent(
        settings.penalty,
        settings.alpha,
        name,
        settings.nonnegative,
        tolerance,
        margins.field_of_view(inputs.A, border),
    )

    def steps(part: slice) -> Iterator[Step]:
        misfit = measured.misfit(part, wide)
        support = (
            None if measured.mask is None else margins.pad(measured.mask[part], border, "constant")
        )
        if first is not None:
            images = margins.pad(first[part], border, "edge")
        else:
            images = first_images(misfit, subsets) if start is None else start
        for step in descent.steps(misfit, feasible(images, nonnegative, support), support):
            yield step._replace(images=margins.crop(step.images, border))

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


def _accepted(function: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    return {
        name: options[name] for name in inspect.signature(function).parameters if name in options
    }


def calibrate(
    read: Callable[[int], tuple[Array, Array | None]], n_slices: int, A: Setup, **options: Any
) -> dict[str, Any]:
    """The options with which `reconstruct` gives a chunk of a volume what it gives the whole.

    ``read`` gives a slice's sinogram and its weights or None. ``options`` are `reconstruct`'s.
    """
    settings = Settings.of(**_accepted(Settings.of, options))

    def measure(indices: list[int]) -> Measured:
        given: dict[str, Any] = {
            name: np.stack([value[i % len(value)] for i in indices])
            if np.ndim(value) == 3
            else value
            for name, value in _accepted(Measured.of, options).items()
        }
        sinograms, weights = zip(*map(read, indices), strict=True)
        if weights[0] is not None:
            given["weights"] = np.stack(weights)
        return Measured.of(np.ma.stack(sinograms), A, **given)

    if not settings.complete:
        chosen = choose_samples(lambda index: measure([index]).inputs.data[0], n_slices)
        settings = Tuning(settings, measure(chosen), list(range(len(chosen)))).settle()
    return {name: getattr(settings, name) for name in ("penalty", "alpha", "sharpness", "margin")}
