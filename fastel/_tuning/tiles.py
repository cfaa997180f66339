"""A few tiles that stand for a large, densely sampled slice while alpha is chosen.

With enough views, a part of the image hardly depends on the rest. So a tile's data are those of its
part of a smooth image, plus what that image leaves unexplained along the tile's shadow. Views
that are neighbours differ little across a tile, and are merged, with their weights summed: alpha
then means for the tiles what it means for the slice.
"""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._projectors import System
from fastel._projectors.protocol import Analytic, Reducible
from fastel._runtime.threads import each
from fastel._solvers.problem import Problem
from fastel._tuning.band import Bandwidth, along_the_arc
from fastel._tuning.holdout import frequencies
from fastel._tuning.padding import field_of_view

_SIDE, _TILES = 128, 12  # together several of the broad set's images, on which the rule is sound
_VIEWS = 0.6  # in a half turn, for each pixel across: else streaks would pass for noise
_EMPTY = 0.1  # of the fullest tile's mass
_FEWEST_VIEWS = 100  # after merging, however narrow the arc
_GUARD = 8  # bins at each end of a shadow, in which the ringing of a shift dies down
_TRENDS = 3  # the slowest waves along a shadow, which come from the rest of the image
_LEAST_SAVING = 4  # in pixels


def sample_tiles(problem: Problem, band: Bandwidth, images: Array) -> tuple[Problem, Array] | None:
    """Some tiles of ``images`` after their data term, or None if they cannot stand for them."""
    A, side = problem.A, _SIDE
    if not (problem.plain and isinstance(A, Reducible)):
        return None
    if images.size < _LEAST_SAVING * _TILES * side**2:
        return None
    if A.n_views / max(along_the_arc(A)[1] / np.pi, 1) < _VIEWS * max(A.image_shape):
        return None
    corners = _representative(images, field_of_view(A), side)
    if not len(corners) or (local := A.tiles(side, corners[:, 1:])) is None:
        return None
    small, centres = local
    # Merging blurs only the residual, and by less than a pixel's own blur.
    groups = _neighbours(A, 3 / side)
    small = small.subset(groups[:, groups.shape[1] // 2])
    rest = _whitening_image(problem, band)
    residual = problem.gridded.residual(rest)

    def merged(tile: int) -> Array:
        index = corners[tile, 0]
        weights = None if problem.weights is None else problem.weights[index]
        values, given = _along_shadow(residual[index], weights, centres[tile], small.data_shape[1])
        total = given[groups].sum(axis=1)
        return np.array([(given * values)[groups].sum(axis=1) / np.where(total, total, 1), total])

    unexplained, weights = np.stack(each(merged, range(len(corners))), axis=1).astype(A.dtype)

    def parts(stack: Array) -> Array:
        return np.array([stack[k, r : r + side, c : c + side] for k, r, c in corners])

    data = (small.forward(parts(rest)) - unexplained) * (weights > 0)
    return Problem(small, data, weights, robust=problem.robust), parts(images)


def _whitening_image(problem: Problem, band: Bandwidth) -> Array:
    """The FBP that leaves a residual with the spectrum of the noise.

    Only then are the views along a tile's shadow independent, as holding some out needs. A sharper
    image would take noise from them and halve alpha, and a smoother one would double it.
    """
    A, data = problem.A, problem.integrals
    assert isinstance(A, Analytic)
    gains, known = 1 - np.sqrt(band.noise), frequencies(data.shape[-1])
    images = A.first_image(data, lambda f: np.array([np.interp(f, known, g)[None] for g in gains]))
    assert images is not None
    return images


def _representative(images: Array, field: Array | None, side: int) -> Array:
    """(slice, row, column) of the corners of tiles that hold the object, from plain to detailed."""
    down, across = (length // side for length in images.shape[1:])
    top, left = (length % side // 2 for length in images.shape[1:])

    def tiled(stack: Array) -> Array:
        inner = stack[:, top : top + down * side : 2, left : left + across * side : 2]
        return inner.reshape(len(stack), down, side // 2, across, side // 2)

    tiles = tiled(images)
    mass = np.abs(tiles).sum(axis=(2, 4), dtype=float)
    if field is not None:
        mass *= tiled(field[None]).all(axis=(2, 4))
    held = mass > _EMPTY * mass.max(initial=0)
    detail = sum(np.square(np.diff(tiles, axis=axis), dtype=float).sum((2, 4)) for axis in (2, 4))
    ranked = np.argwhere(held)[np.argsort(np.extract(held, detail))]
    count = min(_TILES, len(ranked))
    chosen = ranked[(2 * np.arange(count) + 1) * len(ranked) // (2 * max(count, 1))]
    return chosen * [1, side, side] + [0, top, left]


def _neighbours(A: System, span: float) -> Array:
    """The views in groups of one odd size, each within about ``span`` radians."""
    assert A.directions is not None
    order, arc = along_the_arc(A)
    views = min(span * len(order) / max(arc, span), len(order) / _FEWEST_VIEWS)
    size = max(int(views) - 1, 0) // 2 * 2 + 1
    groups = order[: len(order) // size * size].reshape(-1, size)
    widths = (A.directions[groups[:, -1]] - A.directions[groups[:, 0]]) % (2 * np.pi)
    return groups[widths <= 2 * max(span, np.median(widths))]  # not those across a gap


def _along_shadow(
    residual: Array, weights: Array | None, centres: Array, bins: int
) -> tuple[Array, Array]:
    """A sinogram's values and weights on ``bins`` bins about each view's centre."""
    from scipy import fft

    length = fft.next_fast_len(bins + 2 * _GUARD, real=True)
    start = centres - (bins - 1) / 2 - _GUARD
    columns = np.round(start).astype(int)[:, None] + np.arange(length)
    inside = np.clip(columns, 0, residual.shape[1] - 1)
    given = (columns == inside).astype(residual.dtype)
    if weights is not None:
        given *= np.take_along_axis(weights, inside, axis=1)
    # A shift in the Fourier domain neither blurs the detail nor colours the noise.
    waves = fft.rfft(np.take_along_axis(residual, inside, axis=1) * (given > 0))
    waves *= np.exp(2j * np.pi * np.outer(start - columns[:, 0], fft.rfftfreq(length)))
    waves[:, :_TRENDS] = 0
    kept = np.s_[:, _GUARD : _GUARD + bins]
    return fft.irfft(waves, length)[kept], given[kept]
