"""The options of `reconstruct` that it can work out by itself, checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastel import _checks
from fastel._penalties import EL, NAMES, TV, TVL2, Builtin, Penalty, as_penalty
from fastel._projectors import System
from fastel._solvers.axial import for_system
from fastel._tuning import choice

# The paper's eps of 1e-5 gives the same picture, after many times the iterations.
_BY_NAME: dict[str, Sequence[Penalty]] = {
    "auto": choice.CANDIDATES,
    "el": [EL.adaptive()],
    "tv": [TV(eps=3e-3)],
    "tv-l2": [TVL2(eps=3e-3)],
}


@dataclass(frozen=True)
class Settings:
    """The options that may be left open; None stands for "auto"."""

    penalty: Penalty
    alpha: float | None
    sharpness: float
    margin: int | None
    nonnegative: bool
    by_name: bool  # of the penalty
    rivals: tuple[Penalty, ...] = ()  # what ``penalty="auto"`` may take instead

    @classmethod
    def of(
        cls,
        penalty: str | Penalty,
        alpha: float | str,
        sharpness: float,
        margin: int | str,
        nonnegative: bool,
    ) -> Settings:
        if isinstance(penalty, str):
            _checks.choice("penalty", penalty, ("auto", *NAMES))
            rule, *rivals = _BY_NAME.get(penalty) or [as_penalty(penalty)]
        else:
            rule, rivals = as_penalty(penalty), []
        sharpness = _checks.number("sharpness", sharpness)
        if abs(sharpness) > 20:
            raise ValueError(f"sharpness must lie between -20 and 20, not {sharpness:g}")
        factor = None if _is_auto("alpha", alpha) else _checks.number("alpha", alpha, minimum=0)
        if factor is not None and sharpness:
            raise ValueError(
                "give alpha or sharpness, not both: sharpness moves the automatic alpha"
            )
        if factor is not None and rivals:
            raise ValueError(
                "penalty='auto' chooses alpha too, as each penalty needs its own: pass sharpness "
                "instead, or both the penalty and the alpha of an earlier result"
            )
        border = None if _is_auto("margin", margin) else _checks.integer("margin", margin, 0)
        if not isinstance(nonnegative, bool | np.bool_):
            raise TypeError(f"nonnegative must be True or False, not {nonnegative!r}")
        by_name = isinstance(penalty, str)
        return cls(rule, factor, sharpness, border, bool(nonnegative), by_name, tuple(rivals))

    def on(self, A: System) -> Settings:
        """The settings for this system, which decides what a penalty's name means."""
        A.enlarged(self.margin or 0)  # refuses a margin that it cannot have
        if not self.by_name:
            return self
        rivals = tuple(for_system(rival, A) for rival in self.rivals)
        return replace(self, penalty=for_system(self.penalty, A), rivals=rivals)

    @property
    def complete(self) -> bool:
        """Whether nothing is left to work out."""
        open_ = (getattr(self.penalty, name, 0) for name in ("scale", "flatten"))
        fixed = not isinstance(self.penalty, Builtin) or None not in open_
        return fixed and self.alpha is not None and self.margin is not None


def _is_auto(name: str, value: float | str) -> bool:
    if isinstance(value, str) and value != "auto":
        raise ValueError(f"{name} must be a number or 'auto', not {value!r}")
    return isinstance(value, str)
