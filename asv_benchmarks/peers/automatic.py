"""The automatic alpha against the best one, and against tuned peers, over a broad set.

The first group of images is the one that the rule was developed on. The second had no part
in it. All data are projected from a grid twice as fine as the reconstruction's.
"""

import functools
import itertools

import numpy as np
from scipy import ndimage

import fastel
import fastel.compat.astra
from fastel import simulate
from fastel.simulate import rmse

from .timing import astra_operator, half_turn, real_data, svmbir_images, table


def _disc(size):
    return np.hypot(*(np.indices((size, size)) - (size - 1) / 2)) < 0.475 * size


def _fitted(image, size):
    """A picture resampled to a square, inside the field of view."""
    side = min(image.shape)
    square = ndimage.gaussian_filter(image[:side, :side].astype(float), max(side / size - 1, 0) / 2)
    return ndimage.zoom(square, size / side, order=1) * _disc(size)


def _pictures(size, names):
    """Samples from scikit-image, in grey."""
    from skimage import data

    pictures = {name: np.atleast_3d(getattr(data, name)()).mean(axis=2) for name in names.split()}
    return {name: _fitted(picture, size) for name, picture in pictures.items()}


def _development(size):
    x, y = np.meshgrid(*[np.linspace(-1, 1, size)] * 2)
    rng = np.random.default_rng(1)
    spots = rng.uniform([0.3, -0.5, -0.5, 0.05], [1, 0.5, 0.5, 0.25], (12, 4))
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(size)] * 2)) + 4 / size
    texture = np.fft.ifft2(np.fft.fft2(rng.normal(size=x.shape)) / frequency**1.5).real
    images = {
        "CT phantom": simulate.ct_phantom(size),
        "Shepp-Logan": simulate.shepp_logan(size),
        "bone": simulate.bone_phantom(size).image,
        "smooth": sum(h * np.exp(-((x - a) ** 2 + (y - b) ** 2) / w**2) for h, a, b, w in spots),
        "texture": _disc(size) * np.maximum(1 + 0.3 * texture / texture.std(), 0),
    }
    if path := real_data("abdomen-ct/abdomen_hu.npy"):
        images["abdomen"] = _fitted(np.maximum(np.load(path) + 1000.0, 0), size)
    grains = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=(size, size)), size / 50)
    images["foam"] = _disc(size) * (grains > 0)
    return images | _pictures(size, "camera coins moon cell clock gravel horse text")


def _descend(error, start):
    """The lowest error on a lattice of whole steps, walking downhill from ``start``."""
    error, here = functools.cache(error), start
    for _ in range(30):
        moves = [(*here[:i], x + d, *here[i + 1 :]) for i, x in enumerate(here) for d in (-1, 1)]
        if error(there := min(moves, key=error)) >= 0.999 * error(here):
            break
        here = there
    return error(here)


def _sirt(data, A, truth):
    """Non-negative SIRT at its best iteration. The drop-in gives ASTRA's numbers sooner."""
    operator = astra_operator(A, fastel.compat.astra)
    return min(
        rmse(operator.reconstruct("SIRT", data, n, extraOptions={"MinConstraint": 0}), truth)
        for n in (8, 40, 200)
    )


def _case(fine, views, noise, level):
    size = len(fine) // 2
    geometry = fastel.ParallelBeam(half_turn(views), int(np.ceil(size * np.sqrt(2))))
    A = fastel.Projector(geometry, (size, size))
    data = fastel.Projector(geometry, fine.shape, 0.5, "strip").forward(fine)
    truth = fine.reshape(size, 2, size, 2).mean(axis=(1, 3))
    if noise == "poisson":
        data, scale = simulate.emission_noise(data, level)
        truth = truth * scale
    else:
        data = data + np.random.default_rng(0).normal(
            0, level * np.mean(data**2) ** 0.5, data.shape
        )

    solve = functools.partial(fastel.reconstruct, data, A, noise=noise)
    chosen = solve()
    errors = {"automatic": rmse(chosen.image, truth)}
    errors["best alpha"] = min(
        _descend(lambda k: rmse(solve(alpha=chosen.alpha * 2.0 ** k[0]).image, truth), (start,))
        for start in (0, -6)
    )
    if views > 100 and level != 0.02:  # tuning the peers on many views takes too long for all
        return errors
    options = {"weight_type": "emission"} if noise == "poisson" else {}
    errors["svmbir"] = _descend(
        lambda k: rmse(svmbir_images([data], A, k[0], 30 + 6 * k[1], **options)[0], truth), (0, 0)
    )
    errors["SIRT"] = _sirt(data, A, truth)
    errors["FBP"] = min(rmse(fastel.fbp(data, A, filter=f), truth) for f in ("ramp", "hann"))
    return errors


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
    noises = [("gaussian", 0.003), ("gaussian", 0.02), ("gaussian", 0.1)]
    noises += [("poisson", 3e4), ("poisson", 3e6)]
    groups = {
        "development": (_development(256), (20, 60, 240)),
        "confirmation": (_pictures(288, "brick page retina rocket"), (24, 90, 720)),
    }
    results = {}

    def rows():
        for group, (images, counts) in groups.items():
            for name, fine in images.items():
                for views, (noise, level) in itertools.product(counts, noises):
                    results[group, name, views, noise, level] = _case(fine, views, noise, level)
                yield _summary(name, [case for key, case in results.items() if name in key])
            for noise in ("gaussian", "poisson"):
                cases = [case for key, case in results.items() if {group, noise} <= set(key)]
                yield _summary(f"**{group}, {noise.title()}**", cases)

    header = ("images", "cases", "over best alpha: median", "worst")
    table((*header, "over tuned svmbir (losses)", "over SIRT", "over FBP"), rows())
    for key, case in results.items():
        if (ratio := case["automatic"] / case["best alpha"]) > 1.2:
            print(f"- {ratio:.3f} times the best alpha's error: {', '.join(map(str, key[1:]))}")
