"""The paper's Algorithm 1."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._penalties import Frozen, Penalty, as_penalty, freeze
from fastel._projectors import Setup
from fastel._solvers import preconditioners
from fastel._solvers.axial import for_system
from fastel._solvers.cg import conjugate_gradients
from fastel._solvers.curvature import Curvature
from fastel._solvers.driver import Callback, Result, Step, drive
from fastel._solvers.inputs import Inputs
from fastel._solvers.vectors import combine, dot, ratio


def lagged_diffusivity(
    sinogram: ArrayLike,
    A: Setup,
    *,
    penalty: str | Penalty = "el",
    alpha: float = 300.0,
    outer: int = 80,
    inner: int = 5,
    preconditioner: str | None = "cholmod",
    tolerance: float | None = None,
    rho: float | None = None,
    initial: ArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Regularised least squares by the lagged diffusivity fixed point method.

    Each outer step freezes the penalty's weights and runs conjugate gradients on
    ``(A*A + alpha R) s = -(A*(A u - b) + alpha R u)``. It is Algorithm 1 of Kazantsev et al.,
    arXiv 1509.04706.

    Parameters
    ----------
    sinogram : (views, detectors) or (slices, views, detectors) array_like
    A : Projector, geometry or angles in radians
    penalty : {"el", "tv", "tv-l2", "huber", "tikhonov", "rdp", "patch"} or Penalty
    alpha : float
        The penalty's strength, as the equation defines it. It grows with ``pixel_size ** 2``.
    outer, inner : int
        The most outer steps, and the most CG iterations in each.
    preconditioner : {"cholmod", "superlu", "fourier", "auto", None}
        The first two factorise ``sigma^2 I + alpha R``; SuperLU stands in if CHOLMOD is missing.
    tolerance : float, optional
        Either loop ends when its step is at most this share of the image. By default 1e-6 in
        float32 and 1e-12 in float64; zero runs every iteration.
    rho : float, optional
        The paper's rule instead: either loop ends when its step's squared norm is at most this.
    initial, callback, progress
        As in `cgls`; an iteration is an outer step.
    """
    rule = as_penalty(penalty)
    alpha = _checks.number("alpha", alpha, minimum=0)
    outer, inner = _checks.integer("outer", outer), _checks.integer("inner", inner)
    _checks.choice("preconditioner", preconditioner, preconditioners.NAMES)
    if rho is not None and tolerance is not None:
        raise ValueError("give tolerance or rho, not both: they are two stopping rules")
    inputs = Inputs.of("sinogram", sinogram, A)
    first, coupled, A = inputs.like_image("initial", initial), inputs.coupled(rule), inputs.A
    rule = rule if rule is penalty else for_system(rule, A)
    if tolerance is None:
        tolerance = 0 if rho is not None else 1e-6 if A.dtype == np.float32 else 1e-12
    relative = _checks.number("tolerance", tolerance, minimum=0) ** 2
    absolute = _checks.number("rho", rho or 0, minimum=0)
    curvature = Curvature(A, np.ones(1))
    name = preconditioners.resolve(preconditioner, curvature, rule, alpha)

    def steps(part: slice) -> Iterator[Step]:
        data, images = inputs.data[part], inputs.start(first, part)
        helper = preconditioners.create(name, curvature, rule, alpha)
        residual, size = data - A.forward(images), dot(images, images, coupled)
        running = np.ones(len(size), bool)

        def hessian(x: Array) -> Array:
            product = A.adjoint(A.forward(x))
            combine(product, 1, frozen.apply(x, alpha), 1)
            return product

        def small(moved: Array, total: Array) -> Array:
            return moved <= absolute + relative * np.maximum(size, total)

        for left in range(outer, 0, -1):
            frozen: Frozen = freeze(rule, images)
            descent = A.adjoint(residual)
            combine(descent, running, frozen.apply(images, alpha), -1.0 * running)
            precondition = helper.update(frozen, inner, left * inner) if helper else None
            step = conjugate_gradients(hessian, descent, precondition, inner, coupled, small)
            images += step
            residual = data - A.forward(images)
            moved, size = dot(step, step, coupled), dot(images, images, coupled)
            running &= ~small(moved, size)
            change = np.sqrt(ratio(moved, size))
            yield Step(images, dot(residual, residual), change, not running.any())

    return drive(
        steps,
        inputs,
        iterations=outer,
        callback=callback,
        progress=progress,
        alpha=alpha,
        preconditioner=name,
        penalty=rule,
    )
