"""Every kernel against the reference weights, analytic values, its transpose, and ASTRA."""

import numpy as np
import pytest

import fastel
from fastel._projectors.grid import Grid
from fastel._projectors.reference import system_matrix
from fastel._runtime import simd
from fastel._runtime.threads import thread_limit

KERNELS = ("linear", "siddon", "strip")
BLOCK = simd.lanes(np.float32) * simd.BLOCK_REGISTERS
SPECIAL = np.deg2rad([0, 45, 90, 135, 180, 270])


def relative(found, expected):
    return np.linalg.norm(np.ravel(found) - np.ravel(expected)) / np.linalg.norm(expected)


def rays(geometry, shift=0.0):
    """A point on each ray and its direction, from the documented conventions."""
    angle = geometry.angles[:, None]
    t = (np.arange(geometry.n_detectors) + shift - geometry.center) * geometry.detector_spacing
    along, toward = np.exp(1j * angle), 1j * np.exp(1j * angle)
    if isinstance(geometry, fastel.ParallelBeam):
        return t * along, toward * np.ones_like(t)
    source = -geometry.source_origin * toward
    direction = geometry.origin_detector * toward + t * along - source
    return source * np.ones_like(t), direction / np.abs(direction)


def chords(geometry, left, right, bottom, top, shift=0.0):
    """The length of each ray inside a rectangle."""
    point, direction = rays(geometry, shift)
    x = np.sort([(edge - point.real) / direction.real for edge in (left, right)], axis=0)
    y = np.sort([(edge - point.imag) / direction.imag for edge in (bottom, top)], axis=0)
    return np.maximum(np.minimum(x[1], y[1]) - np.maximum(x[0], y[0]), 0)


def scan(beam, angles, bins, spacing=1.0, center=None, distance=150.0):
    if beam == "parallel":
        return fastel.ParallelBeam(angles, bins, spacing, center)
    return fastel.FanBeam(angles, bins, distance, distance / 2, 1.5 * spacing, center)


def rectangle():
    """A block of pixels of size 0.5 in a 30 x 44 image, and its edges."""
    image = np.zeros((30, 44))
    image[4:17, 9:38] = 1
    return image, (-6.5, 8.0, -1.0, 5.5)


@pytest.mark.parametrize("beam", ["parallel", "fan"])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 5e-5), ("float64", 1e-7)])
def test_every_engine_has_the_reference_weights(beam, kernel, dtype, tolerance):
    """For a ray on an edge, float64's rounding of its place is divided by `MIN_SPREAD`."""
    rng = np.random.default_rng(2)
    for shape, bins, spacing, center in (((9, 12), 23, 0.7, 10.4), ((37, 18), 14, 1.9, 5.0)):
        geometry = scan(beam, [*SPECIAL, *rng.uniform(0, 7, 9)], bins, spacing, center, 30)
        A = fastel.Projector(geometry, shape, 0.8, kernel, dtype)
        weights = system_matrix(geometry, Grid(shape, 0.8), kernel)
        np.testing.assert_allclose(A.matrix().toarray(), weights, 0, tolerance)
        for count in (1, BLOCK):  # a slice alone, and a block of them
            x, y = rng.normal(size=(count, *shape)), rng.normal(size=(count, *A.sinogram_shape))
            assert relative(A.forward(x), x.reshape(count, -1) @ weights.T) < tolerance
            assert relative(A.adjoint(y), y.reshape(count, -1) @ weights) < tolerance


@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_siddon_gives_exact_chords(beam):
    image, edges = rectangle()
    geometry = scan(beam, np.random.default_rng(0).uniform(0, 7, 40), 61, 0.43, 28.3)
    A = fastel.Projector(geometry, image.shape, 0.5, "siddon", "float64")
    np.testing.assert_allclose(A.forward(image), chords(geometry, *edges), atol=1e-9)


@pytest.mark.parametrize(("beam", "tolerance"), [("parallel", 1e-6), ("fan", 2e-4)])
@pytest.mark.parametrize("spacing", [0.21, 1.7])
def test_strip_gives_areas(beam, tolerance, spacing):
    image, edges = rectangle()
    geometry = scan(beam, np.random.default_rng(1).uniform(0, 7, 12), 41, spacing, 19.6)
    A = fastel.Projector(geometry, image.shape, 0.5, "strip", "float64")
    shifts = (np.arange(1000) + 0.5) / 1000 - 0.5
    areas = np.mean([chords(geometry, *edges, shift) for shift in shifts], axis=0)
    assert relative(A.forward(image), areas) < tolerance


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_ray_on_a_pixel_edge_is_split_evenly(kernel, dtype):
    image = np.random.default_rng(4).random((6, 6))
    geometry = fastel.ParallelBeam([0, np.pi / 2, np.pi], 7, 0.1)
    sums = np.array([image.sum(axis=0), image.sum(axis=1)[::-1], image.sum(axis=0)[::-1]])
    padded = 0.1 * np.pad(sums, ((0, 0), (1, 1)))
    A = fastel.Projector(geometry, (6, 6), kernel=kernel, dtype=dtype)
    for found in (A.forward(image), A.matrix() @ image.ravel()):
        assert relative(found, (padded[:, 1:] + padded[:, :-1]) / 2) < 1e-6


def random_projector(rng, beam, kernel, dtype):
    shape = [(1, 1), (1, 37), (40, 1), *rng.integers(2, 75, (5, 2)).tolist()][rng.integers(8)]
    bins = int(rng.choice([1, 2, rng.integers(3, 120), rng.integers(3, 120)]))
    spacing = rng.choice([1.0, 1.0, 0.5, 2.0, np.sqrt(0.5), rng.uniform(0.1, 4)])
    center = rng.choice([(bins - 1) / 2, bins / 2, rng.uniform(0, bins), -2.5, bins + 1.0])
    angles = np.concatenate([SPECIAL, rng.uniform(-4, 4, rng.integers(0, 9))])
    geometry = scan(beam, rng.permutation(angles), bins, spacing, center)
    return fastel.Projector(geometry, shape, 1.0, kernel, dtype)


@pytest.mark.parametrize("beam", ["parallel", "fan"])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("float64", 1e-12)])
def test_adjoint_is_the_transpose(beam, kernel, dtype, tolerance):
    rng = np.random.default_rng(5)
    for _ in range(60):
        A = random_projector(rng, beam, kernel, dtype)
        x, y = rng.random(A.image_shape, dtype), rng.random(A.sinogram_shape, dtype)
        projected, back_projected = A.forward(x), A.adjoint(y)
        assert projected.dtype == back_projected.dtype == dtype
        assert projected.min() >= 0
        assert back_projected.min() >= 0
        left, right = (projected * y).sum(dtype=float), (back_projected * x).sum(dtype=float)
        assert abs(left - right) <= tolerance * max(left, 1), A


@pytest.mark.parametrize("beam", ["parallel", "fan"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_slices_and_stacks_equal_the_matrix(beam, kernel):
    rng = np.random.default_rng(6)
    for _ in range(25):
        A = random_projector(rng, beam, kernel, "float32")
        matrix, count = A.matrix(), BLOCK + int(rng.choice([1, BLOCK - 3]))
        x, y = rng.normal(size=(count, *A.image_shape)), rng.normal(size=(count, *A.sinogram_shape))
        expected = x.reshape(count, -1) @ matrix.T, y.reshape(count, -1) @ matrix
        for found, exact in zip((A.forward(x), A.adjoint(y)), expected, strict=True):
            np.testing.assert_allclose(found.reshape(count, -1), exact, atol=2e-4, err_msg=repr(A))
        np.testing.assert_allclose(A.forward(x[0]).ravel(), expected[0][0], atol=2e-4)
        np.testing.assert_allclose(A.adjoint(y[0]).ravel(), expected[1][0], atol=2e-4)


@pytest.mark.parametrize("kernel", KERNELS)
def test_what_no_ray_meets_is_zero(kernel):
    rounding = 1e-6 if kernel == "strip" else 0  # it takes differences of sums
    A = fastel.Projector(fastel.ParallelBeam([0.1, 0.3], 12, 0.9), (40, 40), 1.0, kernel)
    unseen = np.asarray(A.matrix().sum(axis=0)).reshape(40, 40) == 0
    assert unseen.sum() > 500
    assert A.adjoint(np.full((2, 12), 0.7))[unseen].max() <= rounding
    B = fastel.Projector(fastel.ParallelBeam([0.1, 0.7], 90, 0.9), (40, 40), 1.0, kernel)
    missed = np.asarray(B.matrix().sum(axis=1)).reshape(2, 90) == 0
    assert B.forward(np.full((40, 40), 0.7))[missed].max() <= 40 * rounding


@pytest.mark.parametrize("beam", ["parallel", "fan"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_float32_holds_on_a_large_image(beam, kernel):
    rng = np.random.default_rng(7)
    geometry = scan(beam, [0, 0.02, 0.6, np.pi / 4, 2.0], 2048, center=1020.3, distance=4000)
    single, double = (fastel.Projector(geometry, kernel=kernel, dtype=t) for t in ("f4", "f8"))
    x, y = rng.random((2048, 2048), "f4"), rng.random((5, 2048), "f4")
    assert relative(single.forward(x), double.forward(x)) < 1e-5
    assert relative(single.adjoint(y), double.adjoint(y)) < 1e-5


@pytest.mark.parametrize(
    ("beam", "kernel", "name"),
    [
        ("parallel", "linear", "linear"),
        ("parallel", "siddon", "line"),
        ("parallel", "strip", "strip"),
        ("fan", "siddon", "line_fanflat"),
        ("fan", "strip", "strip_fanflat"),
    ],
)
def test_agrees_with_astra(beam, kernel, name):
    astra = pytest.importorskip("astra")
    rng = np.random.default_rng(8)
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    arguments = ("parallel", 0.9) if beam == "parallel" else ("fanflat", 1.35)
    distances = () if beam == "parallel" else (150, 75)
    theirs = astra.create_proj_geom(*arguments, 90, angles, *distances)
    peer = astra.create_projector(name, theirs, astra.create_vol_geom(50, 64))
    A = fastel.Projector(scan(beam, angles, 90, 0.9), (50, 64), 1.0, kernel)
    x, y = rng.random(A.image_shape, "f4"), rng.random(A.sinogram_shape, "f4")
    # ASTRA's fan strips are approximate near 45 degrees; ours are held to exact areas above.
    tolerance = 2e-3 if name == "strip_fanflat" else 1e-3
    assert relative(A.forward(x), astra.create_sino(x, peer)[1]) < tolerance
    assert relative(A.adjoint(y), astra.create_backprojection(y, peer)[1]) < tolerance


@pytest.mark.parametrize("kernel", KERNELS)
def test_vectors_may_differ_from_view_to_view(kernel):
    rng = np.random.default_rng(9)
    image = rng.random((20, 24))
    views = [(rng.uniform(0, 7), rng.uniform(0.5, 2), rng.uniform(12, 18)) for _ in range(6)]
    for beam, kind in (("parallel", fastel.ParallelVectors), ("fan", fastel.FanVectors)):
        singles = [scan(beam, [angle], 31, spacing, center) for angle, spacing, center in views]
        expected = [fastel.Projector(g, (20, 24), 1.0, kernel).forward(image)[0] for g in singles]
        vectors = np.vstack([g._vectors() for g in singles])
        vectors[::2, 4:] *= -1  # a detector that is read from its other end
        found = fastel.Projector(kind(vectors, 31), (20, 24), 1.0, kernel).forward(image)
        found[::2] = found[::2, ::-1].copy()
        assert relative(found, expected) < 1e-5


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    ("bins", "distance", "spacing"),
    [(5, 40, 24.0), (150, 38, 1.0), (700, 60, 0.2), (200, 1e6, 0.5), (50, 15, 0.5)],
    ids=["bins of 34 degrees", "126 degrees", "fine bins", "distant source", "source inside"],
)
@pytest.mark.filterwarnings("ignore:the source lies inside")
def test_extreme_fans_equal_the_matrix(kernel, bins, distance, spacing):
    rng = np.random.default_rng(10)
    geometry = fastel.FanBeam([*SPECIAL, *rng.uniform(0, 7, 9)], bins, distance, 0, spacing)
    A = fastel.Projector(geometry, (45, 58), 1.0, kernel)
    x, y, matrix = rng.random(A.image_shape), rng.random(A.sinogram_shape), A.matrix()
    assert relative(A.forward(x), matrix @ x.ravel()) < 1e-5
    assert relative(A.adjoint(y), y.ravel() @ matrix) < 1e-5


@pytest.mark.parametrize("beam", ["parallel", "fan"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_threads_change_no_bit(beam, kernel):
    rng = np.random.default_rng(11)
    geometry = scan(beam, rng.uniform(0, 7, 31), 700, 0.9, distance=900)
    x, y = rng.random((600, 530)), rng.random((31, 700))
    results = []
    for threads in (1, None):
        with thread_limit(threads):
            A = fastel.Projector(geometry, x.shape, 1.0, kernel)
            results.append(np.append(A.forward(x), A.adjoint(y)))
    np.testing.assert_array_equal(*results)
