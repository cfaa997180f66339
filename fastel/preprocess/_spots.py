"""Bright spots that gamma rays and stray photons leave in single frames.

A pore or a gap is bright too, but the views before and after show it as well, no further away than
the object can have moved. All is judged in the root of the transmission, whose noise is even.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._runtime.jit import inline, serial
from fastel.preprocess._frames import ZINGER_THRESHOLD
from fastel.preprocess._pixels import roughness

_RADIUS = 6  # pixels: that of the widest spot
PASSES = 2  # a spot can hide one in the next view


@dataclass(frozen=True)
class Spots:
    """How spots are told from the object in one scan."""

    depth: float  # by which a spot stands out of the noise
    reach: int  # the most pixels that a point moves from one view to the next
    shown: bool = False  # the detector is known to have spots

    @classmethod
    def of(cls, transmitted: Array, photons: float, step: float) -> Spots:
        """From some finite (views, rows, columns), whose views are `step` radians apart."""
        rough = max(roughness(np.sqrt(np.abs(one))) for one in transmitted.swapaxes(0, 1))
        depth = ZINGER_THRESHOLD * max(rough, 0.5 / photons**0.5)
        wary = cls(depth, math.ceil(step * transmitted.shape[2] / 2))
        bold = replace(wary, shown=True)
        sure, likely = (spots.clear(transmitted.copy()) for spots in (wary, bold))
        return bold if 4 * sure > likely else wary

    def clear(self, transmitted: Array) -> int:
        """Replace those of float32 (views, rows, columns) in place, and count their pixels."""
        # A crack shows in one view alone if the next smears it, so unless there are spots for
        # certain, one must outshine its rivals by as much as a crack could.
        ratio = 2.0 if self.shown else 2.0 * self.reach if self.reach < _RADIUS else np.inf
        count = 0
        for _ in range(PASSES if min(transmitted.shape[::2]) > 2 else 0):
            root = np.sqrt(np.abs(transmitted), order="C")
            excess = np.zeros(root.shape, root.dtype)
            _find(root, self.depth, self.reach, max(ratio, 2.0), excess)
            if not len((hit := np.unravel_index(np.flatnonzero(excess > 0), root.shape))[0]):
                break
            transmitted[hit] = (root[hit] - excess[hit]) ** 2
            count += len(hit[0])
        return count


@inline
def _prominence(line: Array, at: int) -> float:
    """How far a value lies above the lowest on either side; at an end, on the one side."""
    left = right = np.inf
    for away in range(1, _RADIUS + 1):
        left = min(left, line[at - away if at >= away else min(at + away, len(line) - 1)])
        right = min(right, line[at + away if at + away < len(line) else max(at - away, 0)])
    height: float = line[at] - max(left, right)
    return height


@inline
def _rival(line: Array, at: int, reach: int) -> float:
    most = 0.0
    for other in range(max(at - reach - 1, 0), min(at + reach + 2, len(line))):
        most = max(most, _prominence(line, other))
    return most


@serial
def _find(root: Array, depth: float, reach: int, ratio: float, excess: Array) -> None:
    views, rows, columns = root.shape
    for view in range(views):
        for row in range(rows):
            line = root[view, row]
            before = root[view - 1 if view else 2, row]
            after = root[view + 1 if view < views - 1 else views - 3, row]
            for at in range(columns):
                if not line[at] - min(before[at], after[at]) > depth:
                    continue
                height = _prominence(line, at)
                if height <= depth:
                    continue
                one, other = _rival(before, at, reach), _rival(after, at, reach)
                # No gap is brighter than the open beam, and a fringe is in both neighbours.
                bright = line[at] - depth > max(1.0, line[at] - height)
                if not height > (2 * min(one, other) if bright else ratio * max(one, other)):
                    continue
                base, first, last = line[at] - height, at, at
                start, stop = max(at - _RADIUS, 0), min(at + _RADIUS, columns - 1)
                while first > start and _raised(line, before, after, first - 1, depth):
                    first -= 1
                while last < stop and _raised(line, before, after, last + 1, depth):
                    last += 1
                left = line[first - 1] if first else base
                right = line[last + 1] if last < columns - 1 else base
                for k in range(first, last + 1):
                    across = left + (right - left) * (k - first + 1) / (last - first + 2)
                    low, high = min(before[k], after[k]), max(before[k], after[k])
                    # The median of three guesses: from the two views, and from beside the spot.
                    over = line[k] - min(max(across, low), high)
                    excess[view, row, k] = max(excess[view, row, k], over)


@inline
def _raised(line: Array, before: Array, after: Array, at: int, depth: float) -> bool:
    """Whether a pixel beside a spot is part of its foot."""
    return bool(line[at] - min(before[at], after[at]) > depth / 3)
