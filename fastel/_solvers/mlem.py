"""The paper's Algorithm 2."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._penalties import Penalty, resolve
from fastel._penalties.base import freeze, traits
from fastel._projectors import System, SystemLike
from fastel._projectors.response import FWHM
from fastel._solvers.driver import Callback, Result, Step, drive
from fastel._solvers.problem import Problem, penalties_on
from fastel._solvers.vectors import conjugate_gradients, dot, ratio

_UNSEEN = 1e-6  # a sensitivity below this share of the largest is rounding
_FLOOR = 1e-10  # of the mean level: keeps pixels off zero, which they could never leave


def mlem(
    counts: ArrayLike,
    A: SystemLike,
    *,
    penalty: str | Penalty | None = None,
    alpha: float = 0.0,
    iterations: int = 130,
    inner: int = 5,
    psf: float | None = None,
    factors: ArrayLike | None = None,
    background: ArrayLike | None = None,
    subsets: int = 1,
    post_filter: float | None = None,
    initial: ArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Maximum likelihood for Poisson counts, with a denoising step after each update.

    The counts' mean is ``factors * blur(A u) + background``. After each MLEM update ``f0``, the
    penalty's weights are frozen and conjugate gradients run on ``(I + alpha R) f = f0``.

    Parameters
    ----------
    counts : (views, detectors) or (slices, views, detectors) array_like
        Not negative, and with nothing subtracted.
    A : Projector, geometry or angles in radians
    penalty : {"el", "tv", "tv-l2", "huber", "tikhonov", "rdp", "patch"} or Penalty, optional
        None gives plain MLEM.
    alpha : float
        The strength of one denoising step.
    iterations, inner : int
        Passes through the data, and CG iterations in each denoising step.
    psf : float, optional
        The full width at half maximum of a Gaussian blur along the detector, in bins.
    factors : array_like, optional
        Each bin's attenuation and efficiency. Zero marks a gap, whose counts are ignored.
    background : array_like, optional
        Each bin's expected randoms and scatter.
    subsets : int
        The number of ordered subsets of the views; the image is updated after each.
    post_filter : float, optional
        The full width at half maximum, in pixels, of a Gaussian that smooths the last image: each
        slice of a stack, or a volume in all three directions.
    initial : array_like, optional
        The first image, not negative; uniform by default.
    callback, progress
        As in `cgls`.

    Returns
    -------
    Result
        The image, in counts per unit of length, and how it was found.

    References
    ----------
    Algorithm 2 of Kazantsev et al., arXiv 1509.04706 (2015), with its denoising step corrected.
    Shepp and Vardi, IEEE Trans. Med. Imaging 1 (1982) 113. Hudson and Larkin, same journal, 13
    (1994) 601.

    Examples
    --------
    >>> import numpy as np, fastel
    >>> A = fastel.Projector(fastel.ParallelBeam(np.arange(40) * np.pi / 40, 32))
    >>> counts = np.random.default_rng(0).poisson(A.forward(fastel.simulate.shepp_logan(32) + 1))
    >>> image = fastel.mlem(counts, A, iterations=10).image
    >>> round(float(A.forward(image).sum() / counts.sum()), 3)
    1.0
    """
    check(
        penalty=penalty, alpha=alpha, iterations=iterations, inner=inner, psf=psf, subsets=subsets,
        post_filter=post_filter, callback=callback,
    )  # fmt: skip
    problem = Problem.of(
        "counts", counts, A, poisson=True, psf=psf, factors=factors, background=background,
        ignore=None if factors is None else "factors",
    )  # fmt: skip
    rule = None if penalty is None else penalties_on(problem.A, penalty)[0]
    alpha, width = float(alpha), float(post_filter or 0)
    subsets = _checks.integer("subsets", subsets, maximum=problem.A.n_views)
    first = problem.like_image("initial", initial)
    if first is not None:
        _checks.non_negative("initial", first)

    def steps(part: slice) -> Iterator[Step]:
        images = None if first is None else problem.start(first, part)
        return mlem_steps(problem.part(part), images, subsets, rule, alpha, inner)

    result = drive(
        steps,
        problem,
        iterations=iterations,
        callback=callback,
        progress=progress,
        alpha=alpha,
        preconditioner="jacobi" if alpha else None,
        penalty=rule,
    )
    return replace(result, image=_smoothed(result.image, width, problem.A)) if width else result


def check(
    *,
    penalty: str | Penalty | None,
    alpha: float,
    iterations: int,
    inner: int,
    psf: float | None,
    subsets: int,
    post_filter: float | None,
    callback: Callback | None,
    **_: object,
) -> None:
    """Refuse keywords that are wrong whatever the data."""
    if penalty is not None:
        resolve(penalty)
    if _checks.number("alpha", alpha, minimum=0) and penalty is None:
        raise ValueError(f"alpha is {alpha:g}, but there is no penalty: give one, such as 'el'")
    for name, count in (("iterations", iterations), ("inner", inner), ("subsets", subsets)):
        _checks.integer(name, count)
    _checks.number("psf", psf or 0, minimum=0)
    _checks.number("post_filter", post_filter or 0, minimum=0)
    _checks.function("callback", callback)


def _smoothed(image: Array, fwhm: float, A: System) -> Array:
    """The image after a Gaussian filter, whose mirrored borders keep the total."""
    from scipy.ndimage import gaussian_filter

    sigmas = fwhm / FWHM / np.array([A.slice_spacing, 1, 1])[-len(A.image_shape) :]
    return gaussian_filter(image, sigmas, axes=range(-len(sigmas), 0))


class _OrderedSubset:
    """Some of the views, and the MLEM update that they give."""

    def __init__(self, problem: Problem) -> None:
        self._problem, counts = problem, np.ascontiguousarray(problem.data)
        self.counts, sensitivity = counts, problem.adjoint(np.ones_like(counts))
        axes = problem.A.problem_axes
        self.total = sensitivity.sum(axis=axes, dtype=float, keepdims=True)
        self.seen = sensitivity > _UNSEEN * sensitivity.max(axis=axes, keepdims=True)
        self._inverse = np.divide(1, sensitivity, out=np.zeros_like(sensitivity), where=self.seen)
        self._kept = (~self.seen).astype(counts.dtype)
        typical = self.counts.mean(axis=axes, dtype=float, keepdims=True)
        self._least = np.maximum(_FLOOR * typical, 1e-35).astype(counts.dtype)

    def update(self, images: Array) -> tuple[Array, Array]:
        """The updated images, and the deviance of those before."""
        mean = np.maximum(self._problem.mean(images), self._least)
        quotient = self.counts / mean
        gain = self._problem.adjoint(quotient)
        gain *= self._inverse
        gain += self._kept
        gain *= images
        logs = np.log(np.maximum(quotient, 1e-30, out=quotient), out=quotient)
        mean += self.counts * (logs - 1)
        return gain, 2 * mean.sum(axis=(1, 2), dtype=float)


def mlem_steps(
    problem: Problem,
    images: Array | None,
    subsets: int = 1,
    penalty: Penalty | None = None,
    alpha: float = 0.0,
    inner: int = 0,
) -> Iterator[Step]:
    """Yield the images after each pass through the data, without end."""
    # Stepping by the golden ratio keeps each subset far in angle from the last.
    turns = np.argsort(np.argsort(np.arange(subsets) * 0.6180339887 % 1))
    counts, views = problem.data, np.arange(problem.A.n_views)
    parts = [
        _OrderedSubset(problem.subset(views[k::subsets]) if subsets > 1 else problem) for k in turns
    ]
    seen = np.logical_or.reduce([part.seen for part in parts]).astype(counts.dtype)
    totals = np.sum([part.total for part in parts], axis=0).reshape(-1)
    measured = counts.sum(axis=problem.A.problem_axes, dtype=float).reshape(-1)
    level = ratio(measured, totals).astype(counts.dtype)[:, None, None]
    # Without a background, any uniform start gives the iterates of the paper's image of ones.
    floor = _FLOOR * level * seen
    images = level * seen if images is None else np.maximum(images * seen, floor)
    while True:
        before, deviance = images, np.zeros(len(counts))
        for part in parts:
            images, misfit = part.update(images)
            deviance += misfit
            if penalty is not None and alpha:
                images = _denoise(images, penalty, alpha, inner) * seen
            np.maximum(images, floor, out=images)
        moved = images - before
        change = ratio(*(dot(stack, stack, problem.A.whole) for stack in (moved, images)))
        yield Step(images, deviance, np.sqrt(change), False)


def _denoise(images: Array, penalty: Penalty, alpha: float, inner: int) -> Array:
    """A few steps on ``(I + alpha R) f = images``, which stay stable for any alpha."""
    frozen = freeze(penalty, images)
    scaling = frozen.diagonal()
    # The system is divided by its largest diagonal entry, so that no alpha overflows.
    own = 1 / (1 + alpha * float(scaling.max()))
    scaling *= alpha * own
    scaling += max(own, 1e-12)
    np.reciprocal(scaling, out=scaling)
    smoothed = conjugate_gradients(
        lambda x: frozen.apply(x, alpha * own, own),
        frozen.apply(images, -alpha * own),
        lambda residual: residual * scaling,
        inner,
        traits(penalty).couples,
    )
    smoothed += images
    # A pixel that undershoots keeps a little, so that the next update can bring it back.
    return np.maximum(smoothed, 0.01 * images, out=smoothed)
