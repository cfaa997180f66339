"""The paper's CT experiment: 90 noisy views of a 500 x 500 phantom, reconstructed at 250 x 250."""

import functools

import numpy as np
from paper_figures import parse_arguments, print_table, save_curves, save_images

import fastel
from fastel import simulate

PAPER = {"CGLS": "0.1710", "TV": "0.0919", "TV-l2": "0.0902", "EL": "0.0868"}

arguments = parse_arguments(__doc__)
size, views, outer, points = (48, 24, 8, 3) if arguments.quick else (250, 90, 80, 11)
sinogram, A, area_truth, point_truth = simulate.ct_case(size, views=views)
truths = {"point": point_truth, "area": area_truth}


@functools.cache
def solve(penalty, alpha, preconditioner, callback=None):
    options = {"outer": outer, "preconditioner": preconditioner, "callback": callback}
    return fastel.lagged_diffusivity(sinogram, A, penalty=penalty, alpha=alpha, **options).image


def best_settings(truth, preconditioner):
    """Each penalty's best (penalty, alpha) against a truth, and the sweeps that found them."""
    settings, sweeps = {}, {}

    def sweep(title, setting, middle):
        """Every sweep has the same number of settings, over two and a half decades."""
        values = middle * np.logspace(-1.25, 1.25, points)
        sweeps[title] = simulate.sweep(lambda x: solve(*setting(x), preconditioner), values, truth)
        return setting(sweeps[title].best)

    settings["TV"] = sweep("TV: alpha", lambda alpha: (fastel.TV(), alpha), 3)
    # As in the paper, mu is swept at TV's best alpha. Then alpha is swept again.
    mixed, _ = sweep("TV-l2: mu / alpha", lambda r: (fastel.TVL2(ratio=r), settings["TV"][1]), 0.1)
    settings["TV-l2"] = sweep("TV-l2: alpha", lambda alpha: (mixed, alpha), 3)
    settings["EL"] = sweep("EL: alpha", lambda alpha: (fastel.EL(), alpha), 400)
    settings["adaptive EL"] = sweep("adaptive EL: alpha", lambda a: (fastel.EL.adaptive(), a), 50)
    return settings, sweeps


def describe(penalty, alpha):
    ratio = f", mu/alpha {penalty.ratio:.3g}" if isinstance(penalty, fastel.TVL2) else ""
    return f"alpha {alpha:.3g}{ratio}"


iterates = {"CGLS": []}
plain = fastel.cgls(sinogram, A, iterations=outer, callback=iterates["CGLS"].append).image
rows = [["CGLS", "", PAPER["CGLS"]]]
for truth in truths.values():
    rows[0] += [f"{simulate.rmse(plain, truth):.4f}", f"{outer} iterations"]
found = {}
for solver, preconditioner in (("plain CG", None), ("CHOLMOD", "cholmod")):
    by_method = {}
    for name, truth in truths.items():
        found[f"{name}, {solver}"] = settings, _ = best_settings(truth, preconditioner)
        for method, setting in settings.items():
            row = by_method.setdefault(method, [method, solver, PAPER.get(method, "")])
            error = simulate.rmse(solve(*setting, preconditioner), truth)
            row += [f"{error:.4f}", describe(*setting)]
    rows += by_method.values()
print_table(["method", "inner solver", "paper", "point truth", "at", "area truth", "at"], rows)
print(f"\nThe two truths differ by {simulate.rmse(area_truth, point_truth):.4f}.")

for method, setting in found["area, plain CG"][0].items():
    solve(*setting, None, iterates.setdefault(method, []).append)
solve(*found["area, CHOLMOD"][0]["TV"], "cholmod", iterates.setdefault("TV, CHOLMOD", []).append)
images = {"phantom": area_truth} | {method: steps[-1] for method, steps in iterates.items()}

logarithmic = {"xscale": "log", "yscale": "log", "ylabel": "relative RMSE"}
sweeps = {
    title: (
        logarithmic,
        {name: (s[title].values, s[title].errors) for name, (_, s) in found.items()},
    )
    for title in found["area, plain CG"][1]
}
errors = {
    method: (np.arange(1, len(steps) + 1), [simulate.rmse(step, area_truth) for step in steps])
    for method, steps in iterates.items()
}
profiles = {name: (np.arange(size), image[size // 2]) for name, image in images.items()}
del profiles["CGLS"]
save_images(arguments.output / "ct-images.png", images)
save_curves(arguments.output / "ct-sweeps.png", sweeps)
save_curves(
    arguments.output / "ct-curves.png",
    {
        "error against area truth": ({"xlabel": "iteration", "yscale": "log"}, errors),
        "middle row": ({"xlabel": "column"}, profiles),
        "its tops": ({"xlim": (0.14 * size, 0.6 * size), "ylim": (0.85, 1.05)}, profiles),
    },
)
