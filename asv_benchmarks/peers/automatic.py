"""The automatic alpha against the best one, and against tuned peers, over the broad set."""

import functools
import itertools
from unittest import mock

import numpy as np

import fastel
from fastel._tuning import constants
from fastel.simulate import rmse

from . import broad_set
from .timing import table
from .versions import RELEASE, release_and_now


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


def _ratios_row(name, ratios):
    return name, len(ratios), *(f"{f(ratios):.4f}" for f in (np.mean, np.min, np.max))


def against_the_release():
    """The default's error on the whole broad set, over the last release's."""
    job = (
        "fastel.reconstruct(data, fastel.Projector(fastel.ParallelBeam(angles, data.shape[1]), "
        "shape), noise=noise).image"
    )
    ratios = {"gaussian": [], "poisson": []}
    with release_and_now() as both:
        for case in broad_set.cases():
            data, A, truth = case.scan()
            given = {"data": data, "angles": np.array(A.geometry.angles), "shape": truth.shape}
            then, now = (rmse(one(job, noise=case.noise, **given), truth) for one in both)
            ratios[case.noise].append(now / then)
    header = f"error over {RELEASE}'s", "cases", "mean", "least", "most"
    table(header, itertools.starmap(_ratios_row, ratios.items()))


def binned(size=512):
    """Alpha from a binned copy, against the search on the slice itself, where the two differ."""
    ratios, noises = [], itertools.cycle((0.02, 0.05, 0.1))
    views = itertools.cycle((45, 90, 120, 180))
    for fine in broad_set.development(2 * size).values():
        A, exact = broad_set.projectors(size, next(views))
        data, truth = exact.forward(fine), fine.reshape(size, 2, size, 2).mean(axis=(1, 3))
        data += np.random.default_rng(0).normal(
            0, next(noises) * np.mean(data**2) ** 0.5, data.shape
        )
        quick = fastel.reconstruct(data, A)
        with mock.patch.object(constants, "BINNED_BAND", 0):
            full = fastel.reconstruct(data, A)
        if quick.alpha != full.alpha:
            ratios.append(rmse(quick.image, truth) / rmse(full.image, truth))
    header = "error over that with the full search", "cases", "mean", "least", "most"
    table(header, [_ratios_row(f"{size} x {size}", ratios)])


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
