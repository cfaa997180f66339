"""The gridding projector against the ray tracer and its own transpose."""

import numba
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import fastel
from fastel._projectors.grid import Grid
from fastel._projectors.gridding import Gridded, cheaper
from fastel._runtime.threads import thread_limit

RNG = np.random.default_rng(0)
EVEN = np.arange(48) * np.pi / 24  # with the axes and the diagonals
UNEVEN = RNG.uniform(-2, 5, 41)


def wobbling():
    """A tilted detector whose pitch, sense and offset change from view to view."""
    ray = np.exp(1j * UNEVEN) * RNG.uniform(0.5, 2, 41)
    step = np.exp(1j * (UNEVEN + RNG.uniform(1.2, 1.9, 41))) * RNG.choice([-1.1, 0.9], 41)
    vectors = np.column_stack([ray, RNG.uniform(-4, 4, (41, 2)) @ [1, 1j], step])
    return fastel.ParallelVectors(vectors.view(float), 90)


SCANS = {
    "plain": (fastel.ParallelBeam(EVEN, 96), (96, 96), 1.0),
    "odd sides, off centre": (fastel.ParallelBeam(UNEVEN, 101, 0.4, 31.7), (63, 131), 0.5),
    "fine bins": (fastel.ParallelBeam(UNEVEN, 300, 0.3), (80, 51), 1.0),
    "coarse bins": (fastel.ParallelBeam(EVEN + 0.01, 31, 3.3e-3), (70, 70), 1e-3),
    "narrow detector": (fastel.ParallelBeam(UNEVEN, 30), (100, 90), 1.0),
    "axis off the detector": (fastel.ParallelBeam(UNEVEN, 50, center=-10.2), (90, 90), 1.0),
    "vectors": (wobbling(), (64, 75), 1.0),
}
TINY = {
    "one pixel": (fastel.ParallelBeam(EVEN, 3), (1, 1), 1.0),
    "one row": (fastel.ParallelBeam([0.3], 1), (1, 200), 1.0),
}


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def gridded(geometry, shape, pixel_size, kernel="linear", dtype="float32"):
    return Gridded(geometry, Grid(shape, pixel_size), kernel, np.dtype(dtype))


def noise(shape, dtype="float32", slices=1):
    return np.random.default_rng(1).standard_normal((slices, *shape), dtype)


@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize(
    ("kernel", "lacking"), [("linear", 0.09), ("siddon", 0.25), ("strip", 0.16)]
)
def test_it_agrees_with_the_ray_tracer(scan, kernel, lacking):
    A, G = fastel.Projector(*SCANS[scan], kernel), gridded(*SCANS[scan], kernel)
    image, data = noise(G.image_shape), noise(G.data_shape)
    smooth = gaussian_filter(np.pad(1 + image[0, 8:-8, 8:-8], 8), 3)[None]
    assert relative(G.forward(smooth), A.forward(smooth)) < lacking / 50
    # White noise has a share of its energy in the side lobes that gridding leaves out.
    assert relative(G.forward(image), A.forward(image)) < lacking
    assert relative(G.adjoint(data), A.adjoint(data)) < lacking


def test_more_reach_leaves_only_the_error_of_interpolation():
    A = fastel.Projector(*SCANS["odd sides, off centre"])
    G = Gridded(A.geometry, Grid(A.image_shape, A.pixel_size), "linear", A.dtype, reach=30)
    image = noise(A.image_shape)
    assert relative(G.forward(image), A.forward(image)) < 1.5e-3


@pytest.mark.parametrize("scan", SCANS | TINY)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("float64", 1e-9)])
def test_the_adjoint_is_the_transpose(scan, dtype, tolerance):
    G = gridded(*(SCANS | TINY)[scan], dtype=dtype)
    image, data = noise(G.image_shape, dtype), noise(G.data_shape, dtype)
    there, back = G.forward(image), G.adjoint(data)
    assert there.dtype == back.dtype == dtype
    gap = np.vdot(there.astype(float), data) - np.vdot(image, back.astype(float))
    assert abs(gap) < tolerance * np.linalg.norm(there) * np.linalg.norm(data)


def test_stacks_subsets_and_threads_change_nothing():
    G = gridded(fastel.ParallelBeam(UNEVEN, 330), (310, 330), 1.0)
    images, data = noise(G.image_shape, slices=2), noise(G.data_shape, slices=2)
    with thread_limit(1):
        there, back = G.forward(images[1:]), G.adjoint(data[1:])
    with thread_limit(numba.config.NUMBA_NUM_THREADS):
        np.testing.assert_array_equal(G.forward(images)[1:], there)
        np.testing.assert_array_equal(G.adjoint(data)[1:], back)
    views = np.array([5, 2, 30])
    assert relative(G.subset(views).forward(images[1:]), there[:, views]) < 0.02


@pytest.mark.parametrize(
    ("geometry", "side", "pays"),
    [
        (fastel.ParallelBeam(np.arange(1800) / 600, 2048), 2048, True),
        (fastel.ParallelBeam(np.arange(180) / 60, 1024), 1024, True),
        (fastel.ParallelBeam(np.arange(30) / 10, 4096), 4096, False),
        (fastel.ParallelBeam(np.arange(360) / 120, 256), 256, False),
        (fastel.ParallelBeam(np.arange(900) / 300, 1024, center=1e7), 1024, False),
        (fastel.FanBeam(np.arange(1800) / 300, 2048, 5000, 0), 2048, False),
    ],
)
def test_it_is_offered_where_it_pays(geometry, side, pays):
    assert (
        cheaper(geometry, Grid((side, side), 1.0), "linear", np.dtype("f4")) is not None
    ) == pays
