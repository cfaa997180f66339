"""The units in which angles are written."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from fastel._checks import Array


@dataclass(frozen=True)
class Unit:
    """A multiple of degrees or of radians."""

    name: str
    scale: float = 1.0


_UNITS = {
    r"deg(rees?|s)?|grad|grados?|degr[eé]s?|°": Unit("degrees"),
    r"rad(ians?|s)?": Unit("radians"),
    r"m(illi)?deg(rees?)?": Unit("degrees", 1e-3),
    r"m(illi)?rad(ians?)?": Unit("radians", 1e-3),
    "(u|\u03bc|micro)rad(ians?)?": Unit("radians", 1e-6),
    r"arcmin(utes?)?": Unit("degrees", 1 / 60),
    r"arcsec(onds?)?": Unit("degrees", 1 / 3600),
    r"gons?|gradians?": Unit("degrees", 0.9),
    r"turns?|revs?|revolutions?": Unit("degrees", 360.0),
}
# Temperatures and speeds, whose units begin as those of angles do.
_OTHER = re.compile(
    r"(°|deg(rees?)?)[ _]?(c(elsius)?|f|k)(?![a-z])|(°|deg\w*|rad\w*) ?(/|per) ?s", re.I
)


def words_of(text: str) -> list[str]:
    """The words of a heading or a variable's name, in lower case."""
    return re.findall(r"[^\W\d_]+|[°#]", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower())


def named_unit(text: str) -> Unit | None:
    """The unit that a heading, attribute or variable's name states, if it states just one."""
    words = words_of(_OTHER.sub(" ", text))
    units = {unit for names, unit in _UNITS.items() for word in words if re.fullmatch(names, word)}
    return units.pop() if len(units) == 1 else None


def same_angles(a: Array, b: Array, tolerance: float) -> bool:
    """Whether two lists hold the same angles, perhaps one in degrees and one in radians."""
    scales = (1, np.pi / 180, 180 / np.pi)
    return len(a) == len(b) and any(np.allclose(a * k, b, atol=tolerance) for k in scales)
