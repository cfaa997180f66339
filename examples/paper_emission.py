"""The paper's emission experiment, on a generated phantom: its mouse scan is not available."""

import functools

import numpy as np
from paper_figures import parse_arguments, print_table, save_curves, save_images

import fastel
from fastel import simulate

PSF = 3

arguments = parse_arguments(__doc__)
full, quick = (400, 300, 1e7, 130, 20, 11), (48, 40, 1.5e5, 20, 2, 3)
size, views, total, iterations, draws, points = quick if arguments.quick else full

# The data come from a grid twice as fine, and the truth is that grid's average.
geometry = fastel.ParallelBeam(np.linspace(0, np.pi, views, endpoint=False), size)
A = fastel.Projector(geometry)
fine = simulate.bone_phantom(2 * size).image
clean = fastel.Projector(geometry, fine.shape, 0.5, "strip").forward(fine)
truth = fine.reshape(size, 2, size, 2).mean(axis=(1, 3))
_, bone, gaussians = simulate.bone_phantom(size)
regions = {"bone": bone, "Gaussians": gaussians}


@functools.cache
def solve(penalty, alpha, seed):
    counts, scale = simulate.emission_noise(clean, total, psf=PSF, seed=seed)
    # Dividing by the scale puts the image, and so TV's alpha, in the phantom's unit.
    options = {"penalty": penalty, "alpha": alpha, "iterations": iterations, "psf": PSF}
    return fastel.mlem(counts / scale, A, **options).image


def sweep(setting, middle, mask):
    """Every sweep has the same settings about its middle, on a draw that the table leaves out."""
    values = middle * np.logspace(-2, 2, points)
    return simulate.sweep(lambda value: solve(*setting(value), draws), values, truth, mask=mask)


def best_settings(mask):
    """Each method's best (penalty, alpha) in a region, and the sweeps that found them."""
    tv = sweep(lambda alpha: (fastel.TV(), alpha), 2e-3, mask)
    el = sweep(lambda alpha: (fastel.EL(), alpha), 1, mask)
    # As in the paper, mu is swept at TV's best alpha. Then alpha is swept again.
    mu = sweep(lambda ratio: (fastel.TVL2(ratio=ratio), tv.best), 3, mask)
    again = sweep(lambda alpha: (fastel.TVL2(ratio=mu.best), alpha), 2e-3, mask)
    settings = {
        "MLEM": (None, 0.0),
        "TV": (fastel.TV(), tv.best),
        "TV-l2": (fastel.TVL2(ratio=mu.best), again.best),
        "EL": (fastel.EL(), el.best),
    }
    return settings, {
        "TV: alpha": tv,
        "TV-l2: mu / alpha": mu,
        "TV-l2: alpha": again,
        "EL: alpha": el,
    }


found = {region: best_settings(mask) for region, mask in regions.items()}
rows, errors = {}, {}
for region, (settings, _) in found.items():
    for method, (penalty, alpha) in settings.items():
        images = (solve(penalty, alpha, seed) for seed in range(draws))
        error = np.array([simulate.rmse(image, truth, mask=regions[region]) for image in images])
        errors[region, method] = error
        ratio = f", mu/alpha {penalty.ratio:.3g}" if method == "TV-l2" else ""
        cells = [f"{error.mean():.4f} +- {error.std(ddof=1):.4f}", f"alpha {alpha:.3g}{ratio}"]
        rows.setdefault(method, [method]).extend(cells)
print_table(["method", "bone", "at", "Gaussians", "at"], rows.values())
print(f"\nMean and standard deviation of the relative RMSE over {draws} noise draws.")
for region in regions:
    wins = np.count_nonzero(errors[region, "EL"] < errors[region, "TV"])
    print(f"{region}: EL beats TV in {wins} of {draws} draws.")

logarithmic = {"xscale": "log", "yscale": "log", "ylabel": "relative RMSE"}
sweeps = {
    title: (
        logarithmic,
        {name: (s[title].values, s[title].errors) for name, (_, s) in found.items()},
    )
    for title in found["bone"][1]
}
pictures = {method: solve(*setting, 0) for method, setting in found["bone"][0].items()}
save_images(arguments.output / "emission-images.png", {"phantom": truth} | pictures)
save_curves(arguments.output / "emission-sweeps.png", sweeps)
