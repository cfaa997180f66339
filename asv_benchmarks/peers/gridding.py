"""A large slice by gridding: FBP against its peers, and the stand-in against the ray tracer."""

import numpy as np

import fastel
from fastel._projectors import system_of

from .foam import foam
from .timing import ratio, table, turns
from .versions import Version, baseline


def large_fbp(size=2048, views=1800):
    """From the sinogram and the angles, so every call pays for its own set-up."""
    from algotom.rec.reconstruction import fbp_reconstruction

    data, angles, truth = foam(size, views)

    def algotom():
        options = {"ratio": None, "filter_name": None, "apply_log": False, "gpu": False}
        return fbp_reconstruction(data, (size - 1) / 2, angles, **options)

    def error(image):
        return f"{fastel.simulate.rmse(image, truth):.4f}"

    job = "fastel.fbp(data, angles)"
    with Version(baseline(), data=data, angles=angles) as old:
        errors = [error(fastel.fbp(data, angles)), error(old(job))]
        # Only the shape comes back, since sending the image would be timed too.
        calls = [lambda: fastel.fbp(data, angles), lambda: old(f"{job}.shape"), algotom]
        times, results = turns(calls, 3)
    names, errors = ("fastel", "fastel 0.1", "algotom"), [*errors, error(results[2])]
    ratios = ["", *(ratio(theirs, times[:, 0]) for theirs in times.T[1:])]
    header = (f"FBP, {size} x {size}, {views} views", "seconds", "ratio", "error")
    table(header, zip(names, np.median(times, axis=0), ratios, errors, strict=True))


def projector(cases=((2048, 1800), (1024, 180))):
    def row(size, views):
        _, angles, truth = foam(size, views)
        exact = system_of(fastel.Projector(fastel.ParallelBeam(angles, size)))
        calls = [lambda A=A: A.adjoint(A.forward(truth[None])) for A in (exact, exact.gridded)]
        traced, gridded = turns(calls, 3)[0].T
        gap = fastel.simulate.rmse(exact.gridded.forward(truth[None]), exact.forward(truth[None]))
        case = f"{size} x {size}, {views} views"
        return case, np.median(traced), np.median(gridded), ratio(traced, gridded), gap

    header = ("forward plus adjoint", "traced (s)", "gridded (s)", "ratio", "gap on the foam")
    table(header, (row(*case) for case in cases))
