"""Flats and darks: what their names suggest, and whether their contents bear it out."""

from __future__ import annotations

import bisect
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from fastel._checks import Array
from fastel._io.frames import LazyFrames

_FRAMES = "(?:fields?|frames?|images?|current)?"
_NAMES = {  # darks come first, so that "dark_ref" is one
    "darks": rf"darks?(?:end|hst)?{_FRAMES}|drks?|df|dc|di|black",
    "flats": rf"(?:flat|white|bright)s?{_FRAMES}|openbeams?|ff|ob|io|baks?|ref(?:s|hst|erences?)?",
    "either": r"bg|bkg|backgrounds?",
}
# Words that go with a role's name, and say nothing of a sample.
_QUALIFIERS = re.compile(
    "(field|frame|image|img)s?|data|current|before|after|pre|post|start|end|begin|first|last|"
    "initial|final|avg|average|mean|median|raw|tiff?s?|ar|scan|tomo"
)
_SAMPLES = 3  # frames that are looked at
_BLOCKS = 16  # across the detector: few enough to average the noise away
_SIGMAS = 5  # a difference of this many standard errors is no chance
# Flats may be this much darker than projections: the beam decays, and exposures may differ.
_LEEWAY = {True: 0.5, False: 0.1}


@dataclass(frozen=True)
class Role:
    """What a name suggests: "flats", "darks" or "either"."""

    name: str
    plain: bool  # the name says nothing else, unlike "white_oak"


def words(name: str) -> Counter[str]:
    """The words of a name, in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return Counter(re.findall("[a-z]+", re.sub(r"open[\W_]*beam", "openbeam", spaced)))


def role_of(own: Counter[str]) -> Role | None:
    """The role that these words suggest, if any."""
    roles = {w: role for role, names in _NAMES.items() for w in own if re.fullmatch(names, w)}
    name = next((role for role in _NAMES if role in roles.values()), None)
    plain = all(word in roles or _QUALIFIERS.fullmatch(word) for word in own)
    return None if name is None else Role(name, plain)


@dataclass(frozen=True)
class _Profiles:
    """The mean of some frames in blocks of columns, as (frames, blocks), and its error."""

    mean: Array
    error: Array

    @classmethod
    def of(cls, frames: LazyFrames, picked: Array) -> _Profiles:
        rows = slice(None, None, max(1, frames.shape[1] // 64))
        values = np.nan_to_num(frames[picked, rows].astype(float), posinf=0, neginf=0)
        blocks = np.array_split(values, np.clip(values.shape[2] // 8, 1, _BLOCKS), axis=2)
        # Differences between neighbours hold the noise, and little of the object.
        noise = np.abs(np.diff(values)).mean() if values.shape[2] > 1 else 0.0
        mean = np.stack([block.mean(axis=(1, 2)) for block in blocks], axis=1)
        return cls(mean, _SIGMAS * noise / np.sqrt([block[0].size for block in blocks]))

    @classmethod
    def across(cls, frames: LazyFrames) -> _Profiles:
        return cls.of(
            frames, np.unique((np.arange(_SAMPLES) + 0.5) * len(frames) // _SAMPLES).astype(int)
        )

    def motion(self) -> float:
        """How much the frames differ beyond their noise and their overall level."""
        shapes = self.mean - self.mean.mean(axis=1, keepdims=True)
        return float(np.maximum(np.ptp(shapes, axis=0) - 2 * self.error, 0).mean())


def contradiction(role: str, frames: LazyFrames, views: LazyFrames, plain: bool = True) -> str:
    """Why these frames cannot be the flats or the darks of these views; empty if they can."""
    own, seen = _Profiles.across(frames), _Profiles.across(views)
    error = own.error + seen.error
    if role == "darks":
        brightest = seen.mean.max(axis=0)
        if (own.mean.min(axis=0) > brightest + _LEEWAY[False] * abs(brightest) + error).any():
            return "they are brighter than the projections"
    else:
        darkest = seen.mean.min(axis=0)
        if (own.mean.max(axis=0) < darkest - _LEEWAY[plain] * abs(darkest) - error).any():
            return "they are darker than the projections"
    # The beam drifts too, so motion counts only beside another sign of a second scan.
    if (not plain or 2 * len(frames) >= len(views)) and 2 * own.motion() > seen.motion() > 0:
        return "they change from frame to frame as projections do"
    return ""


def starts_with_darks_and_flats(frames: LazyFrames) -> bool:
    """Whether dark frames lead, and are followed by one that is brighter than the views."""

    def level(index: int) -> float:
        return float(_Profiles.of(frames, np.array([index])).mean.mean())

    count = len(frames)
    if count < 4 * _SAMPLES:
        return False
    views = [level(at) for at in (count // 2, 5 * count // 8, 3 * count // 4)]
    dim = min(views) / 4  # no view of one object is that much darker than another
    if not 0 <= level(0) < dim:
        return False
    after = bisect.bisect(range(count // 2), False, key=lambda at: level(at) >= dim)
    return level(after) > max(views) + np.ptp(views)
