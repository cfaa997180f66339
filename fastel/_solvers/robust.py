"""The robust data term: outlying rays get lagged weights, as the paper's penalty gives edges.

A ray keeps its whole weight while its residual is within `_LIMIT` times its spread. The spread has
two parts: the robust one of the residuals at that level of signal, and what pixels cannot fit of
the model's own projection, at its edges and peaks. Beyond the limit the weight falls with the
fourth power, as that of Geman and McClure, Bull. Int. Stat. Inst. 52 (1987) 5.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._runtime import pool
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split

_LIMIT = 4.0  # Gaussian noise passes it in one ray of 16,000
_DETAIL = 0.5  # of a projection's second difference: what interpolation between bins can miss
_TOWERS = 1.5  # times the highest level that many rays reach: a fitted outlier seldom passes it
_QUANTILE, _SIGMAS = 0.8, 1.2816  # of the residuals' sizes, and its value for Gaussian noise
_EDGES = 0.95  # the quantile that bounds the detail, or a fitted outlier's would excuse it
_LEVELS, _SAMPLE, _FEWEST = 8, 2048, 32  # rays from which the spreads are taken: in all, and each


@inline
def _level(value: float, low: float, gain: float) -> int:
    return int(min(max((value - low) * gain, 0), _LEVELS - 1))


@parallel
def _spreads(worker: Worker, misfit: Array, level: Array, precision: Array, out: Array) -> None:
    """By problem: each level's variance, the lowest level, their gain, and two bounds."""
    for p in split(worker, len(out)):
        # Steps of the golden ratio share no period with the detector.
        rays = np.arange(min(_SAMPLE, misfit.shape[1])) * 0.6180339887498949 % 1 * misfit.shape[1]
        sizes, levels, count = np.empty(len(rays)), np.empty(len(rays)), 0
        details, last = np.empty(len(rays)), misfit.shape[1] - 1
        for k, ray in enumerate(rays):
            i = int(ray)
            details[k] = abs(level[p, max(i - 1, 0)] + level[p, min(i + 1, last)] - 2 * level[p, i])
            weight = precision[p, i] if len(precision) else 1.0
            sizes[count], levels[count] = weight * np.float64(misfit[p, i]) ** 2, level[p, i]
            count += weight > 0
        out[p] = 0
        if not count:
            continue
        low, high = levels[:count].min(), levels[:count].max()
        gain = _LEVELS / (high - low) if high > low else 0.0
        some, variance = np.empty(count), 0.0
        for at in range(_LEVELS):
            found = 0
            for k in range(count):
                some[found] = sizes[k]
                own = _level(levels[k], low, gain)
                found += own == at
            # Noise does not fall as the signal rises, so a level with few rays takes the last's.
            if found >= _FEWEST or not at:
                chosen = some[:found] if found >= _FEWEST else sizes[:count].copy()
                rank = int(_QUANTILE * len(chosen))
                variance = max(variance, np.partition(chosen, rank)[rank] / _SIGMAS**2)
            out[p, at] = variance
        out[p, _LEVELS], out[p, _LEVELS + 1] = low, gain
        rank = int((1 - _FEWEST / _SAMPLE) * count)
        out[p, _LEVELS + 3] = np.partition(levels[:count], rank)[rank]
        rank = int(_EDGES * len(rays))
        out[p, _LEVELS + 2] = np.partition(details, rank)[rank]


@parallel(balance=True)
def _shares(
    worker: Worker, misfit: Array, model: Array, precision: Array, spreads: Array, out: Array
) -> None:
    bins = misfit.shape[1]
    for line in split(worker, len(out)):
        table = spreads[line * len(spreads) // len(out)]
        for i in range(bins):
            weight = precision[line, i] if len(precision) else 1.0
            found = weight * (np.float64(misfit[line, i]) / _LIMIT) ** 2
            out[line, i] = 1
            if found > table[0]:
                own = np.float64(model[line, i])
                left, right = model[line, max(i - 1, 0)], model[line, min(i + 1, bins - 1)]
                detail = min(abs(left + right - 2 * own), table[_LEVELS + 2])
                # The few rays along a plate alone tell where its faces are. They tower over the
                # rest, where too few rays show the spread.
                high, top = max(left, own, right), table[_LEVELS + 3]
                slack = high - top if high > _TOWERS * top else 0.0
                variance = table[_level(own, table[_LEVELS], table[_LEVELS + 1])]
                variance += weight * max(_DETAIL * detail, slack / _LIMIT) ** 2
                out[line, i] = min(variance / found, 1) ** 2


def trust(
    residual: Array,
    model: Array,
    weights: Array | None,
    problems: int,
    quantum: float = 0.0,
    noise: Array | None = None,
) -> Array:
    """The share of its weight that each ray keeps, given the ``model``'s values and their residual.

    ``quantum`` is one count, if the data are counts. The spread is taken from ``noise`` if that is
    given, and else from the residual.
    """
    precision = weights
    if quantum:  # one more count than the mean allows for the long tail of a few
        precision = (1 if weights is None else weights > 0) / (np.maximum(model, 0) + quantum)
    given = [np.ascontiguousarray(a) for a in (residual, model, precision) if a is not None]
    spreads, out = np.empty((problems, _LEVELS + 4)), pool.empty_like(residual)

    def rows(arrays: list[Array], shape: tuple[int, int]) -> list[Array]:
        return [*(array.reshape(shape) for array in arrays), np.empty((0, 0), residual.dtype)][:3]

    _spreads(*rows([given[0] if noise is None else noise, *given[1:]], (problems, -1)), spreads)
    np.maximum(spreads[:, :_LEVELS], quantum, out=spreads[:, :_LEVELS])
    lines = (-1, residual.shape[-1])
    _shares(*rows(given, lines), spreads, out.reshape(lines))
    return out


@inline
def _ordered(a: Any, b: Any) -> tuple[Any, Any]:
    return v.minimum(a, b), v.maximum(a, b)


@inline
def _median(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any) -> Any:
    """Of seven. The extremes of five go, then those of four, and three are left."""
    (a, b), (d, e) = _ordered(a, b), _ordered(d, e)
    a, c = _ordered(a, c)
    b, c = _ordered(b, c)
    (a, b), (c, d) = _ordered(v.maximum(a, d), b), _ordered(v.minimum(c, e), f)
    a, b = _ordered(v.maximum(a, c), v.minimum(b, d))
    return v.maximum(a, v.minimum(b, g))


@parallel(balance=True)
def _trend(worker: Worker, x: Array, out: Array) -> None:
    """The line of median slope and median height through the seven values from each on."""
    lanes = v.width(x)
    for task in split(worker, (len(x) - 6) // lanes):
        at = task * lanes
        a, b, c, d = v.load(x, at), v.load(x, at + 1), v.load(x, at + 2), v.load(x, at + 3)
        e, f, g = v.load(x, at + 4), v.load(x, at + 5), v.load(x, at + 6)
        m = _median(b - a, c - b, d - c, e - d, f - e, g - f, (e - c) * 0.5)
        v.store(out, at, _median(a + 3 * m, b + 2 * m, c + m, d, e - m, f - 2 * m, g - 3 * m))


def spikes(data: Array, problems: int, quantum: float = 0.0) -> Array:
    """Whether each value stands out from those beside it, as an outlier or a wire does."""
    wide = np.pad(data, [(0, 0), (0, 0), (3, 3 + v.lanes(data.dtype))], "reflect")
    smooth = np.empty_like(wide)
    _trend(wide.reshape(-1), smooth.reshape(-1))
    smooth = smooth[..., : data.shape[2]]
    # Many values are their own median, so the noise is taken from second differences.
    noise = np.diff(wide[..., 2 : data.shape[2] + 4], 2) / data.dtype.type(6**0.5)
    return trust(data - smooth, smooth, None, problems, quantum, noise) < 1
