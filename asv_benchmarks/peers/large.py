"""`reconstruct` on slices of real size, against earlier versions."""

import functools

import numpy as np

import fastel
from fastel.simulate import rmse

from .foam import DENSEST, foam
from .timing import half_turn, ratio, real_data, table, turns
from .versions import HERE, RELEASE, Version, alternating, baseline, release_and_now

_SOLVE = "(r := fastel.reconstruct(data, angles, weights=weights, alpha=alpha)).image, r.alpha"
_HEADER = (
    "case",
    "alpha",
    "0.1 (s)",
    "now (s)",
    "ratio",
    "error: 0.1, now",
    "peak GB: 0.1, now",
)


def _rows(name, data, angles, truth, weights, rounds):
    """With defaults, and then with the alpha that the earlier version chose."""
    given = {"data": data, "angles": angles, "weights": weights, "alpha": "auto"}
    with Version(baseline(), **given) as old, Version(HERE, **given) as new:
        old("fastel.reconstruct(data[::8, ::8].copy(), angles[::8], margin=1).alpha")
        new(_SOLVE)  # so both have loaded their kernels
        alpha = "auto"
        for label in ("automatic", "given"):
            calls = [functools.partial(version, _SOLVE, alpha=alpha) for version in (old, new)]
            times, ((before, alpha), (after, _)) = turns(calls, rounds, warm=False)
            errors = f"differ by {rmse(after, before):.3f}"
            if truth is not None:
                errors = f"{rmse(before, truth):.4f}, {rmse(after, truth):.4f}"
            memory = f"{old.peak_gigabytes():.2f}, {new.peak_gigabytes():.2f}"
            yield name, label, *np.median(times, axis=0).tolist(), ratio(*times.T), errors, memory


def defaults(cases=((1024, 180, 5), (2048, 1800, 3))):
    """With nothing given, against the last release."""

    def row(size, views, rounds):
        data, angles, truth = foam(size, views)
        with release_and_now(data=data, angles=angles) as both:
            times = alternating([(one, "fastel.reconstruct(data, angles)") for one in both], rounds)
            errors = ", ".join(f"{rmse(one('result.image'), truth):.4f}" for one in both)
            memory = ", ".join(f"{one.peak_gigabytes():.2f}" for one in both)
        name = f"foam, {size} x {size}, {views} views"
        return name, *np.median(times, axis=1).tolist(), ratio(*times), errors, memory

    header = "case", f"{RELEASE} (s)", "now (s)", "ratio", "error: then, now", "peak GB: then, now"
    table(header, (row(*case) for case in cases))


def slices(size=2048, views=1800, rounds=3):
    data, angles, truth = foam(size, views)
    name = f"foam, {size} x {size}, {views} views"
    weights = np.exp(-DENSEST * data / data.max())

    def rows():
        yield from _rows(name, data, angles, truth, None, rounds)
        yield from _rows("the same, weighted", data, angles, truth, weights, rounds)

    table(_HEADER, rows())


def few_views(rounds=3):
    def rows():
        yield from _rows("foam, 1024 x 1024, 180 views", *foam(1024, 180), None, rounds)
        if path := real_data("dendrite/RealDataDend.mat"):
            data = np.asarray(fastel.load(path).projections)[:, 0]
            yield from _rows(
                "dendrite, 1260 bins, 360 views", data, half_turn(360), None, None, rounds
            )

    table(_HEADER, rows())
