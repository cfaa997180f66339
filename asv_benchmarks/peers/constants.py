"""Refit the constants behind the automatic alpha, on the broad set's development images.

    python -m asv_benchmarks.peers.constants [every]

Each constant is left out, lowered and raised in turn. The table gives the mean error over that of
the best alpha. One earns its place if the first column is worse than the third, and wants moving if
the second or the fourth is better. All cases take ten minutes; ``every`` takes one in so many.
"""

import sys
from unittest import mock

import numpy as np
from scipy.interpolate import PchipInterpolator

import fastel
from fastel._tuning import constants
from fastel._tuning.holdout import Holdout
from fastel.simulate import rmse

from . import broad_set
from .timing import table

LEFT_OUT = {  # the value at which each has no effect
    "GUESS_FACTOR": 1,
    "GUESS_BAND_POWER": 0,
    "GUESS_VIEWS_POWER": 0,
    "GUESS_FOR_COUNTS": 1,
    "GUESS_FOR_FIRST_DIFFERENCES": 1,
    "GUESS_IN_VIEWS": 0,
    "PIXEL_BLUR": 0,
    "FITTED_NOISE": 0,
}
FACTORS = (0.7, 1, 1.4)


def _remembering(solve):
    """`Holdout.solve` for one case, which solves once for each alpha."""
    solved = {}

    def remembered(holdout, descent, *args, **options):
        key = (f"{descent.alpha:.5g}", holdout.train.A.image_shape)
        if key not in solved:
            solved[key] = solve(holdout, descent, *args, **options)
        return solved[key]

    return remembered


def _ratios(case):
    """By constant and by its value, the error over the best alpha's."""
    data, A, truth = case.scan()
    # On counts EL needs no search.
    options = {"noise": case.noise, "penalty": "el" if case.noise == "gaussian" else "patch"}

    def chosen(name, value):
        with mock.patch.object(constants, name, value):
            return np.log(fastel.reconstruct(data, A, iterations=1, **options).alpha)

    with mock.patch.object(Holdout, "solve", _remembering(Holdout.solve)):
        logs = np.array(
            [
                [chosen(name, x) for x in (none, *np.multiply(FACTORS, getattr(constants, name)))]
                for name, none in LEFT_OUT.items()
            ]
        )
    sweep = logs[0, 2] + np.log([1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 16])
    errors = [
        rmse(fastel.reconstruct(data, A, alpha=a, **options).image, truth) for a in np.exp(sweep)
    ]
    return PchipInterpolator(sweep, errors)(np.clip(logs, sweep[0], sweep[-1])) / min(errors)


def report(every=1):
    means = np.mean([_ratios(case) for case in broad_set.cases("development")[::every]], axis=0)
    table(
        ("constant", "value", "left out", *(f"times {factor}" for factor in FACTORS)),
        (
            (name, getattr(constants, name), *(f"{ratio:.4f}" for ratio in row))
            for name, row in zip(LEFT_OUT, means, strict=True)
        ),
    )


if __name__ == "__main__":
    report(*map(int, sys.argv[1:]))
