"""Lesions against filtered OSEM, what keeping them costs, and SPECT against PyTomography."""

import functools
import warnings

import numpy as np

import fastel
from fastel._runtime.threads import thread_count
from fastel.simulate import rmse

from ..benchmarks.emission import PetSlice, spect_cylinder
from . import broad_set
from .timing import race_table, real_data, table, turns
from .versions import Version, baseline

DEVELOPMENT = {
    "six lesions": {"counts": 1e6},
    "many counts": {"counts": 1e7},
    "lone lesion": {"counts": 3e5, "diameters": (10,)},
    "hot organ": {"counts": 1e6, "organ": 50},
}
CONFIRMATION = {
    "few counts": {"counts": 1e5},
    "lone lesion, more counts": {"counts": 3e6, "diameters": (10,)},
    "faint lesions": {"counts": 2e6, "ratio": 2},
    "bright lesions near the skin": {"counts": 5e5, "ratio": 8, "ring": 85, "diameters": (8, 12)},
    "very hot organ": {"counts": 3e6, "organ": 200},
    "2 mm pixels": {"counts": 1e6, "size": 192},
    "4 mm pixels, 7 mm blur": {"counts": 1e6, "size": 96, "blur": 7},
}
_SOLVE = """fastel.reconstruct(
    data, fastel.Projector(fastel.ParallelBeam(angles, data.shape[1]), shape), noise="poisson"
).image"""
_RODS = "spect-rods/input.hs"
_OSEM = {"method": "mlem", "subsets": 10, "iterations": 4, "post_filter": 6}


def lesions(cases=DEVELOPMENT | CONFIRMATION, draws=8):
    """The default's noise and contrast recovery, and OSEM's in brackets."""

    def rows():
        for name, keywords in cases.items():
            case = PetSlice(**keywords)
            data = [case.draw(seed) for seed in range(draws)]
            results = [case.default(counts) for counts in data]
            noise, ours = case.score([result.image for result in results])
            their_noise, theirs = case.score([case.osem(counts).image for counts in data])
            alphas = [result.alpha for result in results]
            yield (
                name,
                f"{noise:.3f} ({their_noise:.3f})",
                f"{ours[0]:.2f} ({theirs[0]:.2f})",
                f"{np.min(ours / theirs):.2f}",
                f"{max(alphas) / min(alphas):.2f}",
            )

    header = ("case", "noise", "smallest lesion", "least contrast over OSEM's", "spread of alpha")
    table(header, rows())


def squared_error(every=1):
    """The default's error on the broad set, over that of version 0.1, which sought the least."""
    ratios = {}
    with Version(baseline()) as old:
        for case in [one for one in broad_set.cases() if one.noise == "poisson"][::every]:
            data, A, truth = case.scan()
            before = old(_SOLVE, data=data, angles=A.geometry.angles, shape=A.image_shape)
            ours = fastel.reconstruct(data, A, noise="poisson").image
            ratios[case] = rmse(ours, truth) / rmse(before, truth)
    values = np.array(list(ratios.values()))
    row = (len(values), float(np.median(values)), float(values.mean()), float(values.max()))
    table(("cases", "median", "mean", "worst"), [row])
    for case, ratio in ratios.items():
        if ratio > 1.15:
            print(f"- {ratio:.2f}: {case}")


def _pytomography(angles, shape, pixel_size, attenuation, radius, blur):
    """Its forward and back projection, on our arrays. It has (x, y, z) and (views, -t, z)."""
    import torch

    with warnings.catch_warnings(action="ignore"):
        from pytomography.metadata import SPECT as meta
        from pytomography.projectors.SPECT import SPECTSystemMatrix
        from pytomography.transforms import SPECT as effects

    def tensor(array):
        return torch.from_numpy(np.array(array, np.float32, order="C"))

    torch.set_num_threads(thread_count())
    slices, _, size = shape
    gaussian = meta.SPECTPSFMeta((), sigma_fit=lambda depth: blur[0] * depth + blur[1])
    matrix = SPECTSystemMatrix(
        [
            effects.SPECTAttenuationTransform(tensor(attenuation[:, ::-1].T)),
            effects.SPECTPSFTransform(gaussian),
        ],
        [],
        meta.SPECTObjectMeta([pixel_size] * 3, (size, size, slices)),
        meta.SPECTProjMeta(
            (size, slices), [pixel_size] * 2, 180 - np.degrees(angles), np.full(len(angles), radius)
        ),
    )

    def there_and_back(image):
        views = matrix.forward(tensor(image[:, ::-1].T))
        back = matrix.backward(views).numpy().T[:, ::-1]
        return pixel_size * views.numpy().transpose(2, 0, 1)[..., ::-1], pixel_size**2 * back

    return there_and_back


def spect(size=128, views=120, rounds=3):
    """Forward plus adjoint, with attenuation and blur. The peer takes about a minute a round."""
    image, angles, camera = spect_cylinder(size, size, views)
    A = fastel.SpectProjector(angles, image.shape, **camera)
    peer = _pytomography(angles, image.shape, **camera)

    def ours():
        return (data := A.forward(image)), A.adjoint(data)

    ours()  # the peer has nothing to compile
    times, results = turns([lambda: peer(image), ours], rounds, warm=False)
    race_table([(f"{size} cubed, {views} views", "PyTomography", *times.T)])
    forward, back = (rmse(theirs, mine) for theirs, mine in zip(*results, strict=True))
    print(f"- They differ by {forward:.1%} forwards, and by {back:.1%} after back-projection.")


def rods():
    """The whole command on a Monte Carlo phantom, by default and by OSEM."""
    if not (path := real_data(_RODS)):
        return
    calls = [functools.partial(fastel.reconstruct_scan, path, **one) for one in ({}, _OSEM)]
    calls[1]()
    times, results = turns(calls, 1, warm=False)
    deviances = [done.report.measured["deviance"] for done in results]
    rows = zip(("default", "OSEM 4 x 10"), map(float, times[0]), deviances, strict=True)
    table(("method", "seconds", "deviance"), rows)


def picture(path="docs/images/emission-lesions.png", volumes=None):
    """The picture of docs/emission.md. ``volumes`` are the rods by OSEM and by default."""
    from matplotlib.figure import Figure

    if volumes is None:
        volumes = [fastel.reconstruct_scan(real_data(_RODS), **one).image for one in (_OSEM, {})]
    case = PetSlice(1e6)
    counts = case.draw(0)
    pet = [solve(counts).image[22:106, 12:116] for solve in (case.osem, case.default)]
    level = volumes[0][13, 50:78, 50:78].mean()
    figure = Figure(figsize=(9.6, 5.6), layout="constrained")
    rows = figure.subplots(2, 3, width_ratios=(104 / 84, 1, 1))
    for row, name, image, volume in zip(rows, ("OSEM", "default"), pet, volumes, strict=True):
        panels = {
            "PET": image / 4,
            "SPECT, cold rods": volume[30, 28:100, 28:100] / level / 1.6,
            "SPECT, hot rods": volume[50, 28:100, 28:100] / level / 1.2,
        }
        for axes, (title, panel) in zip(row, panels.items(), strict=True):
            axes.imshow(panel, "gray_r", vmin=0, vmax=1)
            axes.set(title=f"{title}: {name}", xticks=[], yticks=[])
    figure.savefig(path, dpi=90)
