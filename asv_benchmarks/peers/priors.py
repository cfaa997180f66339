"""The patch penalty and ``penalty="auto"`` against EL and tuned svmbir."""

import collections
import functools
import itertools

import numpy as np
from PIL import Image
from scipy import ndimage

import fastel
from fastel import simulate
from fastel.simulate import rmse

from . import broad_set
from .timing import half_turn, ratio, real_data, svmbir_images, table, turns

PENALTIES = ("el", "patch", "auto")
_WATER = 0.02  # per mm
_ABDOMEN_WIDTH = 440  # mm


def _abdomen(views, photons, size=192):
    hounsfield = np.load(real_data("abdomen-ct/abdomen_hu.npy"))
    fine = ndimage.zoom(np.maximum(hounsfield / 1000 + 1, 0), 2 * size / len(hounsfield), order=1)
    A, exact = broad_set.projectors(size, views)
    unit = _WATER * _ABDOMEN_WIDTH / size
    data = simulate.transmission_noise(unit * exact.forward(fine), photons) / unit
    return data, A, fine.reshape(size, 2, size, 2).mean(axis=(1, 3))


def cost():
    """Errors, and times over EL's, with nothing tuned."""
    cases = {"the paper's CT case": simulate.ct_case()[:3]}
    if real_data("abdomen-ct"):
        cases["abdomen, 60 views, 1e5 photons"] = _abdomen(60, 1e5)
        cases["abdomen, 240 views, 5e3 photons"] = _abdomen(240, 5e3)

    def row(name, data, A, truth):
        calls = [functools.partial(fastel.reconstruct, data, A, penalty=p) for p in PENALTIES]
        times, results = turns(calls, 3)
        el, *others = times.T
        errors = (rmse(result.image, truth) for result in results)
        return name, *errors, np.median(el), *(ratio(other, el) for other in others)

    header = ("case", *(f"error: {p}" for p in PENALTIES), "el (s)", "patch / el", "auto / el")
    table(header, (row(name, *case) for name, case in cases.items()))


def _errors(case):
    data, A, truth = case.scan()
    el, auto = (fastel.reconstruct(data, A, noise=case.noise, penalty=p) for p in ("el", "auto"))
    return {"el": rmse(el.image, truth), "auto": rmse(auto.image, truth)}


def _summary(name, cases):
    gains = [case["auto"] / case["el"] for case in cases]
    compared = np.array([case["auto"] / case["svmbir"] for case in cases if "svmbir" in case])
    losses = f"{np.median(compared):.2f} ({np.count_nonzero(compared > 1)} of {len(compared)})"
    return name, len(cases), f"{np.mean(gains):.2f}", f"{max(gains):.2f}", losses


def broad(groups=tuple(broad_set.VIEWS)):
    """The error of "auto" over that of EL and of tuned svmbir."""

    def rows(group):
        found = collections.defaultdict(list)
        for case in broad_set.cases(group):
            found[case.image].append(_errors(case) | broad_set.peer_errors(case))
        yield from itertools.starmap(_summary, found.items())
        yield _summary(f"**{group}**", list(itertools.chain(*found.values())))

    header = ("images", "cases", "over EL: mean", "worst", "over tuned svmbir (losses)")
    table(header, itertools.chain(*map(rows, groups)))


def _tooth():
    scan = fastel.load(real_data("tooth/tooth.h5"))
    flat, dark = (np.mean(frames[:, 0, :592], axis=0) for frames in (scan.flats, scan.darks))
    data = -np.log((scan.projections[:, 0, :592] - dark) / (flat - dark))
    return data, fastel.Projector(fastel.ParallelBeam(scan.angles, 592))


def _walnut():
    sinogram = np.asarray(Image.open(real_data("walnut/walnut_sinogram.png")), float).T
    geometry = fastel.FanBeam(
        2 * half_turn(120), 328, 110, 190, detector_spacing=0.35, center=162.75
    )
    return sinogram - np.median(sinogram[:, [0, -1]]), fastel.Projector(geometry)


def _unseen(data, A):
    used = np.arange(len(data)) % 4 == 0
    few, rest = A.subset(used), A.subset(~used)

    def error(image):
        return rmse(rest.forward(image), data[~used])

    def svmbir(step):
        return error(svmbir_images([data[used]], few, step[0], 30 + 6 * step[1])[0])

    ours = [error(fastel.reconstruct(data[used], few, penalty=p).image) for p in PENALTIES]
    parallel = isinstance(A.geometry, fastel.ParallelBeam)
    return [f"{e:.4f}" for e in ours] + [
        f"{broad_set.descend(svmbir, (0, 0)):.4f}" if parallel else ""
    ]


def unseen():
    """From every fourth view of a measured scan, the error in predicting the others."""
    if real_data("tooth"):
        scans = {"tooth": _tooth(), "walnut": _walnut()}
        table(("scan", *PENALTIES, "tuned svmbir"), ((n, *_unseen(*s)) for n, s in scans.items()))


def discs(draws=20, size=128):
    """Faint discs in a uniform one: how often each is told from a place without, and false ones."""
    y, x = np.indices((2 * size, 2 * size)) / 2 - size / 2
    body = 1.0 * (np.hypot(x, y) < 0.45 * size)
    places = [
        r * size * np.exp(2j * np.pi * k / n) for r, n in ((0.15, 6), (0.32, 12)) for k in range(n)
    ]
    spots = np.array([np.abs(x + 1j * y - place) < 3 for place in places])
    A, exact = broad_set.projectors(size, 90)
    templates = spots.reshape(-1, size, 2, size, 2).mean(axis=(2, 4))
    inside = np.hypot(x, y)[::2, ::2] < 0.4 * size

    def row(penalty):
        present, absent, noise, peaks = [], [], [], []
        for seed in range(draws):
            chosen = (np.arange(len(spots)) + seed) % 2 == 0
            noisy = np.random.default_rng(seed).normal(0, 2, A.sinogram_shape)
            image, blank = (
                fastel.reconstruct(exact.forward(truth) + noisy, A, penalty=penalty).image
                for truth in (body + 0.04 * spots[chosen].sum(axis=0), body)
            )
            means = np.tensordot(templates, image) / templates.sum(axis=(1, 2))
            present.extend(means[chosen])
            absent.extend(means[~chosen])
            noise.append(blank[inside].std(dtype=float))
            peaks.append(float(np.abs(blank[inside] - 1).max()))
        found = np.mean(present > np.quantile(absent, 0.95))
        return (
            penalty,
            found,
            np.mean(np.greater.outer(present, absent)),
            np.mean(noise),
            max(peaks),
        )

    header = ("found at 5% false alarms", "area under ROC", "blank: deviation", "blank: largest")
    table(("penalty", *header), map(row, PENALTIES))
