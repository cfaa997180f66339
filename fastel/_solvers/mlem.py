"""The paper's Algorithm 2."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._penalties import Penalty, as_penalty, couples_slices, freeze
from fastel._projectors import Setup, System
from fastel._projectors.response import FWHM
from fastel._solvers.axial import for_system
from fastel._solvers.cg import conjugate_gradients
from fastel._solvers.driver import Callback, Result, Step, drive
from fastel._solvers.emission import Model, check_counts
from fastel._solvers.inputs import Inputs
from fastel._solvers.vectors import dot, ratio

_UNSEEN = 1e-6  # a sensitivity below this share of the largest is rounding
_FLOOR = 1e-10  # of the mean level: keeps pixels off zero, which they could never leave


def mlem(
    counts: ArrayLike,
    A: Setup,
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
    penalty's weights are frozen and conjugate gradients run on ``(I + alpha R) f = f0``. It is
    Algorithm 2 of Kazantsev et al., arXiv 1509.04706, with its denoising step mended.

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
    """
    rule = None if penalty is None else as_penalty(penalty)
    alpha = _checks.number("alpha", alpha, minimum=0)
    if alpha and rule is None:
        raise ValueError(f"alpha is {alpha:g}, but there is no penalty: give one, such as 'el'")
    iterations, inner = _checks.integer("iterations", iterations), _checks.integer("inner", inner)
    width = 0.0 if post_filter is None else _checks.number("post_filter", post_filter, minimum=0)
    inputs = Inputs.of("counts", counts, A, check_values=factors is None)
    model, data = Model.of(inputs, psf, factors, background), inputs.data
    if model.factors is not None:
        ignored = model.factors == 0
        if np.ma.is_masked(counts) and not ignored.flat[np.ma.getmask(counts).ravel()].all():
            raise ValueError("counts has masked values: give those bins factors of zero")
        data = _checks.finite("counts", np.where(ignored, 0, data))
    check_counts("counts", data, inputs.A)
    if rule is not None and rule is not penalty:
        rule = for_system(rule, inputs.A)
    subsets = _checks.integer("subsets", subsets, maximum=data.shape[1])
    first = inputs.like_image("initial", initial)
    if first is not None:
        _checks.non_negative("initial", first)

    def steps(part: slice) -> Iterator[Step]:
        images = None if first is None else inputs.start(first, part)
        return mlem_steps(model.part(part), data[part], images, subsets, rule, alpha, inner)

    result = drive(
        steps,
        inputs,
        iterations=iterations,
        callback=callback,
        progress=progress,
        alpha=alpha,
        preconditioner="jacobi" if alpha else None,
        penalty=rule,
    )
    return replace(result, image=_smoothed(result.image, width, inputs.A)) if width else result


def _smoothed(image: Array, fwhm: float, A: System) -> Array:
    """The image after a Gaussian filter, whose mirrored borders keep the total."""
    from scipy.ndimage import gaussian_filter

    sigmas = fwhm / FWHM / np.array([A.slice_spacing, 1, 1])[-len(A.image_shape) :]
    return gaussian_filter(image, sigmas, axes=range(-len(sigmas), 0))


class _Subset:
    """Some of the views, and the MLEM update that they give."""

    def __init__(self, model: Model, counts: Array) -> None:
        self.model, self.counts = model, np.ascontiguousarray(counts)
        sensitivity = model.adjoint(np.ones_like(self.counts))
        axes = model.A.problem_axes
        self.total = sensitivity.sum(axis=axes, dtype=float, keepdims=True)
        self.seen = sensitivity > _UNSEEN * sensitivity.max(axis=axes, keepdims=True)
        self._inverse = np.divide(1, sensitivity, out=np.zeros_like(sensitivity), where=self.seen)
        self._kept = (~self.seen).astype(counts.dtype)
        typical = self.counts.mean(axis=axes, dtype=float, keepdims=True)
        self._least = np.maximum(_FLOOR * typical, 1e-35).astype(counts.dtype)

    def update(self, images: Array) -> tuple[Array, Array]:
        """The updated images, and the deviance of those before."""
        mean = np.maximum(self.model.mean(images), self._least)
        quotient = self.counts / mean
        gain = self.model.adjoint(quotient)
        gain *= self._inverse
        gain += self._kept
        gain *= images
        logs = np.log(np.maximum(quotient, 1e-30, out=quotient), out=quotient)
        mean += self.counts * (logs - 1)
        return gain, 2 * mean.sum(axis=(1, 2), dtype=float)


def mlem_steps(
    model: Model,
    counts: Array,
    images: Array | None,
    subsets: int = 1,
    penalty: Penalty | None = None,
    alpha: float = 0.0,
    inner: int = 0,
) -> Iterator[Step]:
    """Yield the images after each pass through the data, without end."""
    # Stepping by the golden ratio keeps each subset far in angle from the last.
    turns = np.argsort(np.argsort(np.arange(subsets) * 0.6180339887 % 1))
    views = [slice(turn, None, subsets) for turn in turns]
    parts = [
        _Subset(model.part(slice(None), v) if subsets > 1 else model, counts[:, v]) for v in views
    ]
    seen = np.logical_or.reduce([part.seen for part in parts]).astype(counts.dtype)
    totals = np.sum([part.total for part in parts], axis=0).reshape(-1)
    measured = counts.sum(axis=model.A.problem_axes, dtype=float).reshape(-1)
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
        change = ratio(*(dot(stack, stack, model.A.whole) for stack in (moved, images)))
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
        couples_slices(penalty),
    )
    smoothed += images
    # A pixel that undershoots keeps a little, so that the next update can bring it back.
    return np.maximum(smoothed, 0.01 * images, out=smoothed)
