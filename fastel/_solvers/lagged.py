"""The paper's Algorithm 1."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._penalties import Penalty, resolve
from fastel._penalties.base import Frozen, freeze
from fastel._projectors import SystemLike
from fastel._solvers import preconditioners
from fastel._solvers.driver import Callback, Result, Step, drive, is_coupled
from fastel._solvers.problem import Problem, penalties_on
from fastel._solvers.vectors import combine, conjugate_gradients, dot, ratio


def lagged_diffusivity(
    sinogram: ArrayLike,
    A: SystemLike,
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
    ``(A*A + alpha R) s = -(A*(A u - b) + alpha R u)``.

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
        The first two factorise ``sigma^2 I + alpha R``; SuperLU runs if CHOLMOD is missing.
    tolerance : float, optional
        Either loop ends when its step is at most this share of the image. By default 1e-6 in
        float32 and 1e-12 in float64; zero runs every iteration. By default, with a factorisation,
        the inner loop also ends once its residual has been halved ``inner`` times.
    rho : float, optional
        The paper's rule instead: either loop ends when its step's squared norm is at most this.
    initial, callback, progress
        As in `cgls`; an iteration is an outer step.

    Returns
    -------
    Result
        The image, in the data's unit per unit of length, and how it was found.

    References
    ----------
    Algorithm 1 of Kazantsev et al., arXiv 1509.04706 (2015). Vogel and Oman, SIAM J. Sci. Comput.
    17 (1996) 227.

    Examples
    --------
    >>> import fastel
    >>> case = fastel.simulate.ct_case(64, views=40)
    >>> result = fastel.lagged_diffusivity(case.sinogram, case.projector, alpha=10, outer=10)
    >>> fastel.simulate.rmse(result.image, case.area_truth) < 0.2
    True
    """
    check(
        penalty=penalty, alpha=alpha, outer=outer, inner=inner, preconditioner=preconditioner,
        tolerance=tolerance, rho=rho, callback=callback,
    )  # fmt: skip
    problem, alpha = Problem.of("sinogram", sinogram, A), float(alpha)
    first, A = problem.like_image("initial", initial), problem.A
    (rule,) = penalties_on(A, penalty)
    coupled = is_coupled(problem, rule)
    name = preconditioners.resolve(preconditioner, problem, rule, alpha)
    # The weights move on after each step, so an inner solve gains little from the last digits.
    # Only with a factor does the preconditioned residual tell how many are left.
    factorised = name not in (None, "fourier")
    enough = 0.5**inner if factorised and tolerance is None and rho is None else 0.0
    if tolerance is None:
        tolerance = 0 if rho is not None else 1e-6 if A.dtype == np.float32 else 1e-12
    relative, absolute = float(tolerance) ** 2, float(rho or 0)

    def steps(part: slice) -> Iterator[Step]:
        data, images = problem.data[part], problem.start(first, part)
        helper = preconditioners.create(name, problem.part(part), rule, alpha)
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
            step = conjugate_gradients(
                hessian, descent, precondition, inner, coupled, small, enough
            )
            images += step
            residual = data - A.forward(images)
            moved, size = dot(step, step, coupled), dot(images, images, coupled)
            running &= ~small(moved, size)
            change = np.sqrt(ratio(moved, size))
            yield Step(images, dot(residual, residual), change, not running.any())

    return drive(
        steps,
        problem,
        iterations=outer,
        callback=callback,
        progress=progress,
        alpha=alpha,
        preconditioner=name,
        penalty=rule,
    )


def check(
    *,
    penalty: str | Penalty,
    alpha: float,
    outer: int,
    inner: int,
    preconditioner: str | None,
    tolerance: float | None,
    rho: float | None,
    callback: Callback | None,
    **_: object,
) -> None:
    """Refuse keywords that are wrong whatever the data."""
    resolve(penalty)
    _checks.number("alpha", alpha, minimum=0)
    _checks.integer("outer", outer)
    _checks.integer("inner", inner)
    _checks.choice("preconditioner", preconditioner, preconditioners.NAMES)
    if rho is not None and tolerance is not None:
        raise ValueError("give tolerance or rho, not both: they are two stopping rules")
    _checks.number("tolerance", tolerance or 0, minimum=0)
    _checks.number("rho", rho or 0, minimum=0)
    _checks.function("callback", callback)
