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
    """Follows each problem's steps, and tells which are still running."""

    def __init__(self, tolerance: float, problems: int) -> None:
        self.running = np.ones(problems, bool)
        self._tolerance, self._early = tolerance, np.zeros(problems)
        self._changes: list[Array] = []

    def record(self, change: Array, energy: Array) -> None:
        """Take note of a relative step, and of the gradient's energy before it."""
        if len(self._changes) == _WINDOW:
            self._early = energy
        self._changes.append(change)
        # A stiff penalty makes steps small long before the end, but not the gradient.
        stalled = (energy > _FALLEN * self._early) & (change > _ROUNDING)
        self.running &= stalled | (self.distance_left() > self._tolerance)

    def distance_left(self) -> Array:
        """The sum of all steps to come, if they go on shrinking as the last ones did."""
        # A long run is a slow one, in which a few small steps prove nothing.
        window = max(_WINDOW, len(self._changes) // 8)
        recent = np.array(self._changes[-2 * window :])
        if len(recent) < 2 * window:
            return np.where(recent.any(axis=0), np.inf, 0)
        earlier, later = np.sqrt(np.square(recent).reshape(2, window, -1).sum(axis=1))
        rate = np.minimum(ratio(later, earlier), _RATES[1])
        return later * np.maximum(rate, _RATES[0]) / (1 - rate)
