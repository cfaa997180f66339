import numpy as np
import pytest

import fastel
from fastel._projectors import system_of
from fastel._solvers.problem import Problem
from fastel._tuning import tuning
from fastel._tuning.api import calibrate

ANGLES = np.arange(90) * np.pi / 45


@pytest.mark.parametrize("focus", [np.inf, 300])
def test_binned_data_are_those_of_the_coarser_system(bench, focus):
    geometry = fastel.ParallelBeam(ANGLES, 96, center=49.5)
    if np.isfinite(focus):
        geometry = fastel.FanBeam(ANGLES, 96, focus, 0, center=49.5)
    data = bench.project(np.rad2deg(ANGLES), shifts=2, focus=focus)
    A = fastel.Projector(geometry, 95, kernel="strip")
    small = Problem.of("sinogram", data, A).binned(5)
    bench.x, bench.y = bench.x[:95, :95] + 0.5, bench.y[:95, :95] - 0.5
    image = bench.truth().reshape(1, 19, 5, 19, 5).mean(axis=(2, 4), dtype="f4")
    assert fastel.simulate.rmse(small.A.forward(image), small.data) < 0.04


@pytest.mark.parametrize(("shape", "wanted"), [((0, 0, 60, 0.01), True), (None, False)])
def test_a_binned_copy_decides_on_a_margin_as_the_slice_does(bench, monkeypatch, shape, wanted):
    discs = [*bench.OBJECT, shape or (0, 0, 47.9, 0.03)]
    data = bench.project(np.rad2deg(ANGLES), discs)
    A = fastel.Projector(fastel.ParallelBeam(ANGLES, 96))
    assert system_of(A).margin_for(data[None])

    def margin():
        options = fastel.reconstruct.__wrapped__.__kwdefaults__ | {"alpha": 1.0}
        return calibrate(lambda _: (data, None), 1, A, **options)["margin"]

    whole = margin()
    monkeypatch.setattr(tuning, "_MARGIN_SIDE", 48)
    assert margin() == whole
    assert bool(whole) == wanted
