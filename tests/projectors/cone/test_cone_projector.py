"""3D scans against exact ellipsoids and the fan beam, through every method."""

import pickle

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import fastel
from fastel._projectors import system_of

TURN = np.arange(72) * 2 * np.pi / 72


def cone(angles=TURN, shape=(32, 32), spacing=2.0, **options):
    return fastel.ConeBeam(angles, shape, 120, 120, spacing, **options)


def moved(geometry, shift, turn=(0, 0, 0)):
    vectors = geometry.vectors.reshape(-1, 4, 3) @ Rotation.from_rotvec(turn).as_matrix()
    vectors[:, :2] += np.reshape(shift, (-1, 1, 3))
    return fastel.ConeVectors(vectors.reshape(-1, 12), geometry.detector_shape)


def coarser(geometry):
    """The scan with three pixels in place of four."""
    shape = tuple(side * 3 // 4 for side in geometry.detector_shape)
    return type(geometry)(geometry.vectors * np.repeat([1, 4 / 3], 6), shape)


def parallel(angles, tilt=0.0):
    sin, cos, zero = np.sin(angles), np.cos(angles), 0 * angles
    rays = np.stack([sin * np.cos(tilt), -cos * np.cos(tilt), zero + np.sin(tilt)], axis=1)
    u = np.stack([cos, sin, zero], axis=1)
    return fastel.ParallelVectors3D(np.hstack([rays, 0 * u, u, np.cross(rays, u)]), (32, 32))


STILL = (0, 0, 0)
CIRCLES = {
    "full": cone(),
    "backwards and upside down": cone(-TURN, roll=np.pi),
    "short": cone(TURN[:42]),
    "offset": cone(shape=(32, 24), center=6.0),
    "rolled": cone(center=16.7, center_row=14.2, roll=0.1),
    "sideways": cone(shape=(32, 64), spacing=(2.0, 1.0), roll=np.pi / 2),
    "off the origin": moved(cone(), (2, -1.5, 1)),
    "leaning": moved(cone(), STILL, (0.02, 0, 0)),
    "parallel": parallel(TURN[:36]),
}
OTHERS = {
    "helix": moved(
        cone(np.r_[TURN, TURN], (16, 32)), np.outer(np.linspace(-16, 16, 144), [0, 0, 1])
    ),
    "laminography": parallel(TURN, 0.5),
    "tilted": moved(cone(), STILL, (0.6, 0, 0)),
}


@pytest.mark.parametrize("name", [*CIRCLES, *OTHERS])
def test_projections_are_those_of_ellipsoids(name, phantom, error):
    A = fastel.Projector((CIRCLES | OTHERS)[name], (40, 32, 36), (0.8, 1.0, 0.9))
    assert error(A.forward(phantom.volume(A)), phantom.data(A.geometry)) < 0.025


def test_the_mid_plane_is_the_fan_beam():
    volume = np.random.default_rng(0).random((5, 20, 24))
    A = fastel.Projector(cone(shape=(7, 30), center=13.2, center_row=2), volume.shape, 0.9)
    fan = fastel.Projector(fastel.FanBeam(TURN, 30, 120, 120, 2.0, 13.2), (20, 24), 0.9)
    data = A.forward(volume)
    np.testing.assert_allclose(data[2], fan.forward(volume[2]), atol=2e-4)
    np.testing.assert_allclose(fastel.fbp(data, A)[2], fastel.fbp(data[2], fan), atol=2e-3)


def test_a_positive_roll_raises_the_last_column():
    _, middle, u, v = fastel.ConeBeam([0], (5, 7), 9, 4, (2, 3), 1, 0, 0.1).vectors.reshape(4, 3)
    np.testing.assert_allclose(u, [3 * np.cos(0.1), 0, 3 * np.sin(0.1)])
    np.testing.assert_allclose(middle - 2 * u - 2 * v, [0, 4, 0], atol=1e-12)


@pytest.mark.parametrize("name", CIRCLES)
def test_fdk_gives_the_object(name, phantom, error):
    A = fastel.Projector(CIRCLES[name], (40, 32, 32), (0.8, 1.0, 1.0))
    image = fastel.fbp(phantom.data(A.geometry), A)
    assert error(image, phantom.volume(A)) < 0.13
    assert image[17:23, 15:19, 13:17].mean() == pytest.approx(1, abs=0.015)


def test_fbp_refuses_a_parallel_helix_and_an_ellipse():
    rising = parallel(TURN).vectors.copy()
    rising[:, 5] = np.linspace(-8, 8, 72)
    flattened = cone().vectors * ([1, 0.8] + [1] * 10)
    for geometry, cause in (
        (fastel.ParallelVectors3D(rising, (32, 32)), "detector moves along z"),
        (fastel.ConeVectors(flattened, (32, 32)), "distance from the axis"),
    ):
        with pytest.raises(ValueError, match=cause):
            fastel.fbp(np.ones((32, 72, 32)), geometry)


def test_fdk_of_truncated_views_has_no_bright_rim(phantom):
    A = fastel.Projector(cone(shape=(32, 18)))
    middle = fastel.fbp(phantom.data(A.geometry), A)[12, 9]
    assert middle.max() < 1.02 and middle[3:-3].min() > 0.9


@pytest.mark.parametrize("name", OTHERS)
def test_other_orbits_are_refused_by_fbp_and_solved_by_reconstruct(name, phantom, error):
    A = fastel.Projector(coarser(OTHERS[name]), 24, 4 / 3).subset(slice(None, None, 3))
    data = phantom.data(A.geometry)
    with pytest.raises(ValueError, match=r"circular orbit.*use reconstruct"):
        fastel.fbp(data, A)
    assert error(fastel.reconstruct(data, A).image, phantom.volume(A)) < 0.12


METHODS = {
    "cgls": lambda data, A: fastel.cgls(data, A, iterations=15),
    "mlem": lambda data, A: fastel.mlem(data, A, iterations=20, subsets=6),
    "lagged": lambda data, A: fastel.lagged_diffusivity(data, A, alpha=0.1),
    "reconstruct": fastel.reconstruct,
    "counts": lambda data, A: fastel.reconstruct(data, A, noise="poisson"),
}


@pytest.mark.parametrize("method", METHODS)
def test_a_ball_has_its_value_from_every_method(method, balls):
    A = fastel.Projector(fastel.ConeBeam(TURN[::4], (14, 14), 30, 30, 0.7))
    image = METHODS[method](balls((40.0, (0, 0, 0), (1.8, 1.8, 1.8))).data(A.geometry), A).image
    assert image.shape == (14, 14, 14)
    assert image[5:9, 5:9, 5:9].mean() == pytest.approx(40, rel=0.02)


@pytest.mark.parametrize("method", [fastel.fbp, lambda *given: fastel.reconstruct(*given).image])
def test_a_long_object_keeps_its_value_in_the_end_slices(method, balls):
    A = fastel.Projector(fastel.ConeBeam(TURN[::3], (42, 24), 80, 80, 8 / 3))
    image = method(balls((1.0, (1, 0, 0), (11, 11, 2000))).data(A.geometry), A)
    np.testing.assert_allclose(image[[0, 1, -2, -1], 7:17, 8:17], 1, atol=0.06)


@pytest.mark.parametrize("name", ["full", "rolled", "parallel"])
def test_slabs_equal_the_whole(name, phantom):
    whole, data = system_of(fastel.Projector(CIRCLES[name], 32, 1.0)), phantom.data(CIRCLES[name])
    image, back = whole.fbp(data, np.ones_like), whole.adjoint(data)
    for slices in (range(1), range(7, 13), range(20, 32)):
        rows = whole.rows_of(slices)
        slab = whole.slab(slices, rows)
        assert len(rows) < 32
        np.testing.assert_allclose(slab.fbp(data[rows], np.ones_like), image[slices], atol=1e-4)
        np.testing.assert_allclose(slab.adjoint(data[rows]), back[slices], atol=0.05)


def test_defaults_and_pickling():
    A = fastel.Projector(cone(shape=(10, 30), spacing=(3.0, 1.0)))
    assert (A.image_shape, A.sinogram_shape) == ((10, 30, 30), (10, 72, 30))
    assert A.pixel_size == (1.5, 0.5, 0.5)
    assert fastel.Projector(A.geometry, pixel_size=1).image_shape == (15, 15, 15)
    assert fastel.Projector(OTHERS["helix"]).image_shape == (48, 32, 32)
    assert fastel.Projector(cone()).pixel_size == 1
    copy = pickle.loads(pickle.dumps(A.subset([3, 1])))
    assert copy.geometry == cone(TURN[[3, 1]], (10, 30), (3.0, 1.0))
    assert "2 views and 10 x 30 detectors" in repr(copy) and "(1.5, 0.5, 0.5)" in repr(copy)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cone(shape=32), r"detector_shape must be \(rows, columns\)"),
        (lambda: cone(spacing=(1, 2, 3)), r"detector_spacing must be a number or \(row, column\)"),
        (lambda: cone(spacing=(1, 0)), "detector_spacing must be positive"),
        (lambda: cone(roll=np.nan), "roll must be finite"),
        (lambda: fastel.ConeVectors(np.ones((4, 6)), (2, 2)), r"\(views, 12\)"),
        (lambda: fastel.ConeVectors(np.ones((4, 12)), (2, 2)), "do not cross the detector"),
        (lambda: fastel.Projector(cone(), (8, 8)), r"\(slices, rows, columns\)"),
        (lambda: fastel.Projector(cone(), 8, (1, 1)), r"\(slice, row, column\)"),
        (lambda: fastel.Projector(cone(), kernel="strip"), "'linear' for a 3D scan"),
        (lambda: fastel.fbp(np.ones((72, 32, 32)), cone()), "transposed"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
