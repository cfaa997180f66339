"""The automatic alpha against the best one, and against tuned peers, over the broad set."""

import functools
import itertools

import numpy as np

import fastel
from fastel.simulate import rmse

from . import broad_set
from .timing import table


def _errors(case):
    data, A, truth = case.scan()
    solve = functools.partial(fastel.reconstruct, data, A, noise=case.noise)
    chosen = solve()
    best = min(
        broad_set.descend(lambda k: rmse(solve(alpha=chosen.alpha * 2.0 ** k[0]).image, truth), at)
        for at in ((0,), (-6,))
    )
    errors = {"automatic": rmse(chosen.image, truth), "best alpha": best}
    return errors | broad_set.peer_errors(case)


def _summary(name, cases):
    ratios = np.array([case["automatic"] / case["best alpha"] for case in cases])
    compared = [case for case in cases if "svmbir" in case]
    peers = [
        np.array([c["automatic"] / c[peer] for c in compared]) for peer in ("svmbir", "SIRT", "FBP")
    ]
    cells = [
        f"{np.median(ratio):.2f} ({np.count_nonzero(ratio > 1)} of {len(ratio)})" for ratio in peers
    ]
    return name, len(cases), f"{np.median(ratios):.2f}", f"{ratios.max():.2f}", *cells


def report():
    results = {}

    def rows():
        for group in broad_set.VIEWS:
            cases = broad_set.cases(group)
            for image, scans in itertools.groupby(cases, lambda case: case.image):
                results.update(found := {case: _errors(case) for case in scans})
                yield _summary(image, list(found.values()))
            for noise in ("gaussian", "poisson"):
                found = [results[case] for case in cases if case.noise == noise]
                yield _summary(f"**{group}, {noise.title()}**", found)

    header = ("images", "cases", "over best alpha: median", "worst")
    table((*header, "over tuned svmbir (losses)", "over SIRT", "over FBP"), rows())
    for case, errors in results.items():
        if (ratio := errors["automatic"] / errors["best alpha"]) > 1.2:
            print(f"- {ratio:.3f} times the best alpha's error: {case}")
