"""The pose of an axis that opposite rays do not show: in laminography, or on a helix.

Small, smooth copies of the frames have far more rays than a volume has voxels, so only the right
geometry lets a volume explain them. Signs are tried in turn. The center and the roll are fitted
together with the volume, as in `_alignment`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import unbinned_index
from fastel._geometry.spatial import Geometry3D
from fastel._geometry.stage import Stage
from fastel._projectors.cone.coverage import extent
from fastel._projectors.cone.views import Views, Voxels, unit
from fastel._projectors.cone.volumetric import Volumetric
from fastel.preprocess._frames import bin_pixels

BINS = 64  # the widest detector that is fitted
FEWEST = 6  # rows or columns
_ITERATIONS = 16
_STEPS = 6
_SETTLED = 0.02  # bins
_MARGIN = 1.5  # the grid's width over the field's, for an object that leaves the field
_SHARED = 4 * math.pi  # pixels that share their noise after a Gaussian of sigma 1
_CHANCE = 4  # standard errors
_CLEARLY = 0.15  # of the power of a misfit: what the voxels alone may change
BAD = 0.06  # of the signal: four times what a plate far wider than the field leaves

Change = Callable[[Stage], Stage]


@dataclass(frozen=True)
class VolumeFit:
    """What the best volume leaves unexplained, in shares of the data's power."""

    power: float
    coherent: float  # the part that neighbouring views share, which noise does not add to
    samples: float  # independent ones
    step: Array  # towards the best center, in bins, and roll

    @property
    def misfit(self) -> float:
        """The residual beyond the noise, as a share of the signal."""
        return math.sqrt(self.coherent)

    @property
    def shows_object(self) -> bool:
        """Whether the volume explains more than it would of noise."""
        return self.power - self.coherent < 0.5

    def beats(self, other: VolumeFit) -> bool:
        """Whether this is clearly the better fit."""
        chance = _CHANCE * self.power * math.sqrt(2 / self.samples)
        return other.power - self.power > max(chance, _CLEARLY * other.coherent)


def fit(frames: Array, geometry: Geometry3D, changes: Sequence[Array] = ()) -> VolumeFit:
    """Fit a volume, and any amounts of some `changes`, to (rows, views, columns) line integrals."""
    from scipy.fft import dct, idct
    from scipy.ndimage import gaussian_filter
    from scipy.sparse.linalg import LinearOperator, lsqr

    rows, _, columns = frames.shape
    # The root of the ramp filter makes all frequencies converge alike.
    root = np.sqrt(np.clip(np.arange(columns - 2) / columns, 1 / columns, 0.3), dtype="f4")

    def prepared(values: Array) -> Array:  # the smoothing is one-sided at the borders
        smooth = gaussian_filter(values.astype("f4"), (1, 0, 1), mode="nearest")[1:-1, :, 1:-1]
        return dct(smooth, norm="ortho") * root

    data = prepared(frames)
    free = np.array([prepared(one).ravel() for one in changes], "f4").reshape(-1, data.size).T
    basis, upper = np.linalg.qr(free)
    views = Views.of(geometry).cropped(range(1, rows - 1), range(1, columns - 1))
    A = _system(views, truncated=_is_truncated(frames))

    def project(volume: Array) -> Array:
        return (dct(A.forward(volume.reshape(A.image_shape)), norm="ortho") * root).ravel()

    def rest(values: Array) -> Array:
        return values - basis @ (values @ basis)

    def back(values: Array) -> Array:
        return A.adjoint(idct(rest(values).reshape(data.shape) * root, norm="ortho")).ravel()

    shape = data.size, math.prod(A.image_shape)
    operator = LinearOperator(shape, lambda x: rest(project(x)), back, dtype=np.float32)
    volume = lsqr(operator, rest(data.ravel()), atol=0, btol=0, iter_lim=_ITERATIONS)[0]
    left = data.ravel() - project(volume)
    step = np.linalg.lstsq(upper, -left @ basis, rcond=None)[0] if len(changes) else np.zeros(0)
    left, total = rest(left).reshape(data.shape), np.square(data, dtype=float).sum() + 1e-30
    coherent = max((left[:, 1:] * left[:, :-1]).sum(dtype=float), 0)
    power = np.square(left, dtype=float).sum()
    return VolumeFit(power / total, coherent / total, data.size / _SHARED, step)


def _is_truncated(frames: Array) -> bool:
    mean = frames.mean(axis=1)
    return bool(np.abs(mean[:, [0, -1]]).max(axis=0).min() > 0.1 * np.abs(mean).max())


def _system(views: Views, truncated: bool) -> Volumetric:
    """On a grid that holds all that the rays cross within the field."""
    height, width = views.pitches()
    radius, low, high = extent(views, _MARGIN if truncated else 1)
    side, slices = 2 * math.ceil(radius / width) + 2, math.ceil((high - low) / height) + 2
    grid = Voxels((slices, side, side), (height, width, width))
    return Volumetric(views.seen_from(np.array([0, 0, (low + high) / 2])), grid, np.dtype("f4"))


def settle(
    frames: Array, stage: Stage, free: tuple[bool, bool], changes: Mapping[str, Change]
) -> tuple[Stage, VolumeFit, dict[str, bool]]:
    """The best pose near one, after those of the `changes` that clearly improve it.

    `free` tells if the center, and the roll, may move. Also returns for each change whether the
    data told it from its opposite.
    """
    down, across = (1 + (count >= 6 * FEWEST) for count in stage.shape)
    down = min(down, across)
    coarse = bin_pixels(bin_pixels(frames, across), down, axis=0)

    def roughly(stage: Stage, steps: int) -> tuple[Stage, VolumeFit]:
        found, left = _refine(coarse, stage.binned(down, across), free, steps)
        return replace(stage, center=unbinned_index(found.center, across), roll=found.roll), left

    best, left = roughly(stage, _STEPS)
    known, untried = dict.fromkeys(changes, False), list(changes)
    for _ in range(2 * len(changes)):
        if not untried:
            break
        at = untried.pop(0)
        other, rival = roughly(changes[at](best), 2)
        known[at] = rival.beats(left) or left.beats(rival)
        if rival.beats(left):  # which the earlier ones were judged without
            best, left = roughly(other, _STEPS)
            untried += [one for one in takewhile(at.__ne__, changes) if one not in untried]
    return *_refine(frames, best, free, _STEPS // 2), known


def _refine(
    frames: Array, stage: Stage, free: tuple[bool, bool], steps: int
) -> tuple[Stage, VolumeFit]:
    """Gauss-Newton steps. A small error of the pose adds a multiple of the frames' slopes."""
    rows, columns = stage.shape
    down, across = np.gradient(frames, axis=(0, 2))
    aspect = stage.pitch[0] / stage.pitch[1]
    for _ in range(steps):
        u = np.arange(columns) - stage.center
        v = (np.arange(rows) - stage.center_row)[:, None, None] * aspect
        slopes = across, v * across - u * down / aspect
        left = fit(frames, stage.geometry(), [s for s, on in zip(slopes, free, strict=True) if on])
        move = np.zeros(2)
        move[list(free)] = left.step
        size = np.abs(move * [1, columns / 2]).max()
        move /= max(1, size / 2)  # the slopes hold only over the width of the smoothing
        center = float(np.clip(stage.center + move[0], 0, columns - 1))
        stage = replace(stage, center=center, roll=stage.roll + float(move[1]))
        if size < _SETTLED:
            break
    return stage, left


def mirror_line(frames: Array) -> float | None:
    """The column about which the mean of a turn's frames is most nearly symmetric, if any is."""
    profile = np.gradient(frames.mean(axis=1), axis=1)
    columns, power = profile.shape[1], np.square(profile).sum(axis=0)
    scores = np.zeros(2 * columns - 1)
    for twice in range(FEWEST, len(scores) - FEWEST):
        both = np.arange(max(0, twice - columns + 1), min(columns, twice + 1))
        # Slopes that the detector's edge hides count for a little, or air would be the best.
        floor = 0.1 * power.sum() + 1e-30
        scores[twice] = -np.vdot(profile[:, both], profile[:, twice - both]) / (
            power[both].sum() + floor
        )
    return scores.argmax() / 2 if scores.max() > 0 else None


def mirrored(mean: Array, stage: Stage, free: tuple[bool, bool]) -> Stage:
    """The pose near one in which the mean of a turn's frames is most nearly symmetric.

    That mean shows a body of revolution, so the plane through the source and the axis mirrors it.
    """
    from scipy.ndimage import gaussian_filter, map_coordinates
    from scipy.optimize import least_squares

    mean = gaussian_filter(mean, 1.5, mode="nearest")
    pixels = np.vstack([np.ones(mean.size), *np.indices(mean.shape).reshape(2, -1)])

    def posed(moves: Array) -> Stage:  # both in bins
        center, roll = moves * free * [1, 2 / mean.shape[1]] + [stage.center, stage.roll]
        return replace(stage, center=float(center), roll=float(roll))

    def opposite(moves: Array) -> Array:
        views = Views.of(posed(moves).geometry())
        normal = unit(np.cross(views.vectors[0, 0], [0, 0, 1]))
        image = replace(
            views, vectors=views.vectors - 2 * (views.vectors @ normal)[..., None] * normal
        )
        places = views.onto(image)[0] @ pixels
        return places[:2] / places[2]

    inner = np.array(mean.shape)[:, None] / 2 - 0.5
    both = np.abs([pixels[1:] - inner, opposite(np.zeros(2)) - inner]) < inner - FEWEST / 2
    if not (kept := both.all(axis=(0, 1))).any():
        return stage
    pixels, own = pixels[:, kept], mean.ravel()[kept] / (np.ptp(mean) + 1e-30)
    mean = mean / (np.ptp(mean) + 1e-30)

    def differences(moves: Array) -> Array:
        return map_coordinates(mean, opposite(moves - 1), order=1, mode="nearest") - own

    # Moves count from one, since the steps of the derivatives are relative.
    return posed(least_squares(differences, np.ones(2), diff_step=0.05, xtol=1e-3).x - 1)
