"""Whole reconstructions against svmbir and ASTRA."""

import functools
import time

import numpy as np

import fastel
from fastel import simulate
from fastel.simulate import rmse

from .foam import foam
from .timing import (
    SVMBIR_SETTINGS,
    astra_operator,
    half_turn,
    race_table,
    ratio,
    svmbir_images,
    table,
    turns,
)
from .versions import RELEASE, alternating, release_and_now


def _tuned_svmbir(stack, A, truth, **options):
    def error(setting):
        return rmse(svmbir_images(stack, A, *setting, **options), truth)

    return min(SVMBIR_SETTINGS, key=error)


def _against_the_first(title, methods, truth, rounds):
    """Print each method's error and time, and return the times by round."""
    times, images = turns(list(methods.values()), rounds)
    table(
        (title, "error", "seconds", "the first row's time over it"),
        (
            (name, rmse(image, truth), float(np.median(own)), ratio(times[:, 0], own))
            for name, image, own in zip(methods, images, times.T, strict=True)
        ),
    )
    return times


def ct():
    data, A, truth, _ = simulate.ct_case()
    setting, alpha = _tuned_svmbir(data[None], A, truth[None]), fastel.reconstruct(data, A).alpha
    methods = {
        f"svmbir, tuned {setting}": lambda: svmbir_images(data[None], A, *setting)[0],
        "svmbir, defaults": lambda: svmbir_images(data[None], A)[0],
        f"reconstruct, alpha={alpha:.3g}": lambda: fastel.reconstruct(data, A, alpha=alpha).image,
        "reconstruct, automatic": lambda: fastel.reconstruct(data, A).image,
        "fbp": lambda: fastel.fbp(data, A),
    }
    given, automatic = np.median(_against_the_first("method", methods, truth, 15), axis=0)[2:4]
    steps = len(fastel.reconstruct(data, A, alpha=alpha).history["change"])
    print(
        f"A solve is {steps} iterations. Choosing alpha costs {automatic / given - 1:.1f} solves."
    )


def _seconds_to(solve, truth, error):
    """How long a solver takes to get under an error, not counting the checks."""
    spent, start = 0.0, time.perf_counter()

    def check(image):
        nonlocal spent, start
        spent += time.perf_counter() - start
        reached = rmse(image, truth) <= error
        start = time.perf_counter()
        return reached

    return (
        f"{spent:.2f}" if solve(callback=check).stop_reason == "callback" else f"over {spent:.1f}"
    )


def preconditioners():
    names, lagged = (None, "fourier", "cholmod"), fastel.lagged_diffusivity
    data, A, *_ = simulate.ct_case()
    whole = np.median(
        turns(
            [functools.partial(lagged, data, A, preconditioner=p, tolerance=0) for p in names], 3
        )[0],
        axis=0,
    )
    rows = [("CT case, EL, alpha 300: all 80 x 5 iterations", *whole)]

    B = fastel.Projector(fastel.ParallelBeam(half_turn(360), 256))
    head = simulate.shepp_logan(256)
    noisy = B.forward(head) + np.random.default_rng(0).normal(0, 3, B.sinogram_shape)
    few = simulate.ct_case(views=16)
    cases = {
        "CT case, EL, alpha 300": (lagged, data, A, {"alpha": 300, "outer": 200}),
        "CT case, TV, alpha 5": (lagged, data, A, {"penalty": "tv", "alpha": 5, "outer": 200}),
        "noisy head, 360 views, TV, alpha 100": (
            lagged, noisy, B, {"penalty": "tv", "alpha": 100, "outer": 150},
        ),
        "16 views, reconstruct, alpha 0.3": (
            fastel.reconstruct, few.sinogram, few.projector, {"alpha": 0.3, "iterations": 900},
        ),
    }  # fmt: skip
    for title, (solver, sinogram, projector, options) in cases.items():
        solve = functools.partial(solver, sinogram, projector, tolerance=0, **options)
        limit = solve(preconditioner="cholmod").image
        times = [
            _seconds_to(functools.partial(solve, preconditioner=p), limit, 0.01) for p in names
        ]
        rows.append((f"{title}: to within 1% of the solution", *times))
    table(("seconds", "none", "Fourier", "CHOLMOD"), rows)
    print(f"In the first row CHOLMOD takes {whole[2] / whole[0]:.1f} times as long as none.")


def cholmod(rounds=5):
    """Algorithm 1 to within 0.5% of its solution, against the last release."""
    paper, A, *_ = simulate.ct_case()
    pores, angles, _ = foam(256, 240)
    chosen = fastel.reconstruct(pores, angles).alpha
    scans = {
        "the paper's case": (paper, np.array(A.geometry.angles), A.image_shape),
        "foam, 240 views": (pores, angles, (256, 256)),
    }
    cases = [
        ("the paper's case", "EL()", 300),
        *(("foam, 240 views", "EL.adaptive()", chosen * factor) for factor in (1 / 4, 1, 4)),
        ("the paper's case", "TV()", 16.9),
    ]

    def row(name, penalty, alpha):
        solve = f"fastel.lagged_diffusivity(data, A, penalty=fastel.{penalty}, alpha={alpha}, {{}})"
        near = solve.format("callback=lambda u: fastel.simulate.rmse(u, limit) < 0.005, {}")
        given = dict(zip(("data", "angles", "shape"), scans[name], strict=True))
        with release_and_now(**given) as (old, new):
            for one in (old, new):
                one(
                    "bool(A := fastel.Projector(fastel.ParallelBeam(angles, data.shape[1]), shape))"
                )
            limit = new(solve.format("outer=150, inner=8, tolerance=0")).image
            old("None", limit=limit), new("None", limit=limit)
            jobs = [(new, near.format("")), (old, near.format(""))]
            jobs += [(new, near.format("preconditioner=None"))] * (penalty != "TV()")  # it stalls
            times = alternating(jobs, rounds)
            steps = [
                one(f"len({job}.history['change'])")
                for one, job in (jobs[0], (new, near.format("inner=60")), *jobs[1:])
            ]
        cells = ", ".join(map(str, steps)), np.median(times[0])
        ratios = [ratio(theirs, times[0]) for theirs in times[1:]]
        return f"{name}, {penalty}, alpha {alpha:.4g}", *cells, *[*ratios, ""][:2]

    steps = f"outer steps: CHOLMOD, with exact inner solves, {RELEASE}, none"
    header = "case", steps, "CHOLMOD (s)", f"{RELEASE} over it", "none over it"
    table(header, (row(*case) for case in cases))


def emission():
    A = fastel.Projector(fastel.ParallelBeam(half_turn(300), 400))
    counts, _ = simulate.emission_noise(A.forward(simulate.bone_phantom().image), 1e7, psf=3)
    peer, counts = astra_operator(A), counts.astype(np.float32)
    sensitivity = peer.BP(np.ones_like(counts))

    def a_tenth():
        image = np.ones(A.image_shape, np.float32)
        for _ in range(13):
            image *= peer.BP(counts / np.maximum(peer.FP(image), 1e-9)) / sensitivity

    times, _ = turns([a_tenth, lambda: fastel.mlem(counts, A, penalty="el", alpha=1, psf=3)], 3)
    case = "MLEM-EL 130 x 5 with the PSF; 130 plain iterations, of which 13 are timed"
    race_table([(case, "ASTRA", 10 * times[:, 0], times[:, 1])])


def _volume_case(images, photons):
    """Noisy sinograms and area truths of fine images, as in the CT case."""
    A = simulate.ct_case().projector
    clean = fastel.Projector(A.geometry, (500, 500), 0.5, "strip").forward(images)
    truth = images.reshape(len(images), 250, 2, 250, 2).mean(axis=(2, 4))
    return simulate.transmission_noise(clean / 125, photons) * 125, A, truth


def volume():
    phantom = simulate.ct_phantom(500)
    # The objects drift and fade along the axis, so that no two slices are alike.
    images = [np.roll(phantom, z // 4, axis=1) * (1 - 0.3 * z / 63) for z in range(64)]
    data, A, truth = _volume_case(np.array(images), 3e5)
    methods = {}
    for name, coupling in (("slice by slice", 0.0), ("3D", 1.0)):
        setting = _tuned_svmbir(data[:8], A, truth[:8], b_interslice=coupling)
        methods[f"svmbir, {name}, tuned {setting}"] = functools.partial(
            svmbir_images, data, A, *setting, b_interslice=coupling
        )
    penalties = {"slice by slice": "el", "3D": fastel.EL.adaptive(axial=1)}
    for name, penalty in penalties.items():
        methods[f"reconstruct, {name}, automatic"] = lambda p=penalty: (
            fastel.reconstruct(data, A, penalty=p).image
        )
    _against_the_first("64 slices of the CT case's size", methods, truth, 3)
