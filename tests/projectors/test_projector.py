import gc
import pickle
import weakref

import numpy as np
import pytest
from scipy.sparse import linalg

import fastel

ANGLES = np.linspace(0, np.pi, 20, endpoint=False)
GEOMETRY = fastel.ParallelBeam(ANGLES, 17)


def test_defaults_follow_the_detector():
    A = fastel.Projector(fastel.FanBeam(ANGLES, 30, source_origin=100, origin_detector=50))
    assert (A.image_shape, A.sinogram_shape, A.shape) == ((30, 30), (20, 30), (600, 900))
    assert A.pixel_size == pytest.approx(2 / 3)
    assert A.geometry.center == 14.5


def test_serves_as_a_linear_operator():
    A = fastel.Projector(GEOMETRY, (8, 9), dtype="float64")
    dense = A.matrix().toarray()
    x = np.random.default_rng(0).random(72)
    np.testing.assert_allclose(A @ x, dense @ x, atol=1e-12)
    np.testing.assert_allclose(A.T @ (A @ np.eye(72)), dense.T @ dense, atol=1e-11)
    np.testing.assert_allclose(linalg.lsqr(A, dense @ x, atol=1e-13, btol=1e-13)[0], x, atol=1e-4)
    np.testing.assert_allclose(linalg.aslinearoperator(A).H @ (A @ x), A.H @ (dense @ x))


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_norm_is_the_largest_singular_value(size):
    A = fastel.Projector(fastel.ParallelBeam(ANGLES, 17, size))
    assert A.norm() == pytest.approx(
        np.linalg.norm(A.matrix().toarray().astype(float), 2), rel=1e-4
    )


def test_subset_projects_those_views():
    A, image = fastel.Projector(GEOMETRY), np.random.default_rng(1).random((17, 17))
    np.testing.assert_array_equal(A.subset([7, 2]).forward(image), A.forward(image)[[7, 2]])


def test_geometry_is_a_value_that_cannot_change():
    angles = ANGLES.copy()
    geometry = fastel.ParallelBeam(angles, 17)
    angles[:] = 0
    assert geometry == GEOMETRY
    assert hash(geometry) == hash(GEOMETRY)
    with pytest.raises(AttributeError):
        geometry.center = 3
    with pytest.raises(ValueError, match="read-only"):
        geometry.angles[0] = 1


def test_pickles_and_is_collected():
    A = fastel.Projector(GEOMETRY, kernel="strip")
    sinogram = A.forward(np.ones((17, 17)))
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(A)).forward(np.ones((17, 17))), sinogram
    )
    fastel.fbp(sinogram, A)
    watcher = weakref.ref(A)
    del A
    gc.collect()
    assert watcher() is None


def test_a_source_inside_the_image_is_pointed_out():
    with pytest.warns(UserWarning, match="source"):
        fastel.Projector(fastel.FanBeam(ANGLES, 30, 10, 10), (40, 40), 1.0)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: fastel.ParallelBeam([], 4), ValueError, "angles is empty"),
        (lambda: fastel.ParallelBeam([0, np.nan], 4), ValueError, "angles .* NaN"),
        (lambda: fastel.ParallelBeam(["a"], 4), TypeError, "angles must be numeric"),
        (lambda: fastel.ParallelBeam([[0, 1]], 4), ValueError, "angles must be one-dim"),
        (lambda: fastel.ParallelBeam([0], 4.0), TypeError, "n_detectors must be an integer"),
        (lambda: fastel.ParallelBeam([0], 10**6), ValueError, "n_detectors must be at most"),
        (lambda: fastel.ParallelBeam([0], 4, 0), ValueError, "detector_spacing must be positive"),
        (lambda: fastel.ParallelBeam([0], 4, center=np.inf), ValueError, "center must be finite"),
        (lambda: fastel.FanBeam([0], 4, -1, 1), ValueError, "source_origin must be positive"),
        (lambda: fastel.FanVectors(np.ones((2, 5)), 4), ValueError, r"vectors must have shape"),
        (lambda: fastel.ParallelVectors(np.ones((2, 6)), 4), ValueError, "do not cross"),
        (lambda: fastel.Projector("scan"), TypeError, "geometry|angles"),
        (lambda: fastel.Projector(GEOMETRY, (4, 0)), ValueError, "image_shape must be at least"),
        (lambda: fastel.Projector(GEOMETRY, (4, 4, 4)), ValueError, "image_shape must be"),
        (lambda: fastel.Projector(GEOMETRY, kernel="line"), ValueError, "kernel must be one of"),
        (lambda: fastel.Projector(GEOMETRY, dtype="int32"), ValueError, "dtype must be"),
        (
            lambda: fastel.Projector(GEOMETRY).forward(np.ones((4, 4))),
            ValueError,
            "image has shape",
        ),
        (lambda: fastel.Projector(GEOMETRY).adjoint(np.ones((17, 20))), ValueError, "transposed"),
        (lambda: fastel.Projector(GEOMETRY).forward(None), TypeError, "image must be numeric"),
        (lambda: fastel.Projector(GEOMETRY).subset([]), ValueError, "views is empty"),
    ],
)
def test_bad_input_is_named(build, error, message):
    with pytest.raises(error, match=message):
        build()
