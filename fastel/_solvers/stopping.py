"""When `Descent` is near enough to its solution."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._solvers.vectors import ratio

_WINDOW = 3  # the fewest steps whose sum evens out the ups and downs of conjugate gradients
_RATES = (0.5, 0.9)  # from one window to the next: the least assumed, and the most believed
_FALLEN = 0.1  # of the gradient's early energy
_ROUNDING = 1e-7  # a relative step that float32 cannot take


class Stopping:
    """Follows each problem's steps, and tells which are still running.

    If the solution ``drifts``, some detail creeps on without end, and only the last steps count.
    """

    def __init__(self, tolerance: float, problems: int, drifts: bool) -> None:
        self._drifts = drifts
        self.running = np.ones(problems, bool)
        self._tolerance, self._early = tolerance, np.zeros(problems)
        self._left = np.full(problems, np.inf)
        self._changes: list[Array] = []

    def record(self, change: Array, energy: Array) -> float:
        """Note a relative step and the gradient's energy before it; tell the most distance left."""
        if len(self._changes) == _WINDOW:
            self._early = energy
        self._changes.append(change)
        # A stiff penalty makes steps small long before the end, but not the gradient.
        stalled = (energy > _FALLEN * self._early) & (change > _ROUNDING)
        self._left = np.where(stalled, np.inf, self._distance_left())
        return float(self._left[self.running].max(initial=0))

    def release(self) -> None:
        """Let those stop that were last within the tolerance."""
        self.running &= self._left > self._tolerance

    def _distance_left(self) -> Array:
        """The sum of all steps to come, if they go on shrinking as the last ones did."""
        # A long run is a slow one, in which a few small steps prove nothing.
        window = _WINDOW if self._drifts else max(_WINDOW, len(self._changes) // 8)
        recent = np.array(self._changes[-2 * window :])
        if len(recent) < 2 * window:
            return np.where(recent.any(axis=0), np.inf, 0)
        earlier, later = np.sqrt(np.square(recent).reshape(2, window, -1).sum(axis=1))
        if self._drifts:
            return later
        rate = np.minimum(ratio(later, earlier), _RATES[1])
        return later * np.maximum(rate, _RATES[0]) / (1 - rate)
