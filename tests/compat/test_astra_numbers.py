"""fastel.compat.astra against ASTRA itself."""

import numpy as np
import pytest

import fastel.compat.astra as ours
from fastel.compat.astra._fbp import CUSTOM, NAMES

peer = pytest.importorskip("astra")

KERNELS = ["line", "linear", "strip", "line_fanflat", "strip_fanflat"]
# Rows, columns, bins and pixel size.
SIZES = [(32, 32, 32, 1.0), (33, 46, 51, 1.0), (40, 29, 36, 0.3)]
VIEWS = 24


@pytest.fixture(autouse=True)
def free_peer():
    yield
    peer.clear()
    peer.matrix.clear()


def geometries(kernel, rows=33, columns=46, bins=51, pixel=1.0, shift=(0, 0)):
    x, y = columns * pixel / 2, rows * pixel / 2
    window = np.array([-x, x, -y, y]) + np.repeat(shift, 2)
    volume = ours.create_vol_geom(rows, columns, *window)
    # No view is aligned with the grid, where ASTRA's rounding would decide some weights.
    turn = np.linspace(0, 2 * np.pi, VIEWS, endpoint=False) + 0.1
    if "fan" in kernel:
        # ASTRA's strip_fanflat is several per cent off near 45 degrees, less so in a narrow fan.
        distances = np.array([600, 300] if "strip" in kernel else [100, 50]) * pixel
        return ours.create_proj_geom("fanflat", 1.5 * pixel, bins, turn, *distances), volume
    return ours.create_proj_geom("parallel", pixel, bins, turn / 2), volume


def noise(geometry, seed=0):
    return np.random.default_rng(seed).random(ours.geom_size(geometry), np.float32)


def run(astra, name, kernel, scan, volume, runs=(1,), options=None, start=0.0):
    """Arrays among the options whose names end in Id become data objects."""
    truth = peer.data2d.shepp_logan(volume)[1] + 0.1 * noise(volume)
    measured = peer.create_sino(truth, peer.create_projector(kernel, scan, volume))[1]
    options = dict(options or {})
    for key, value in options.items():
        if key in ("ReconstructionMaskId", "VolumeMaskId"):
            options[key] = astra.data2d.create("-vol", volume, value)
        elif key.endswith("Id"):
            table = astra.create_proj_geom("parallel", 1, value.shape[1], np.zeros(len(value)))
            options[key] = astra.data2d.create("-sino", scan if "Mask" in key else table, value)
    image = astra.data2d.create("-vol", volume, truth if name == "FP" else start)
    sinogram = astra.data2d.create("-sino", scan, measured)
    config = astra.astra_dict(name) | {
        "ProjectorId": astra.create_projector(kernel, scan, volume),
        "ProjectionDataId": sinogram,
        "VolumeDataId" if name == "FP" else "ReconstructionDataId": image,
        "option": options,
    }
    algorithm = astra.algorithm.create(config)
    for iterations in runs:
        astra.algorithm.run(algorithm, iterations)
    return astra.data2d.get(sinogram if name == "FP" else image)


def distance(a, b):
    assert (a.shape, a.dtype) == (b.shape, b.dtype)
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def gap(*args, **kwargs):
    return distance(run(ours, *args, **kwargs), run(peer, *args, **kwargs))


def assert_close(name, setup, iterations, limit):
    mine, theirs = (run(astra, name, *setup, (iterations,)) for astra in (ours, peer))
    if name in ("SART", "ART") and "fan" in setup[0]:
        # They divide by the small weights of rays that graze a pixel, where ASTRA's are rough.
        assert np.median(abs(mine - theirs)) < limit * np.sqrt(np.mean(theirs**2)), name
        limit = 1e-2
    assert distance(mine, theirs) < limit, name


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_algorithms(kernel, size):
    setup = kernel, *geometries(kernel, *size)
    limit = 2e-3 if kernel == "strip_fanflat" else 3e-4
    work = {"FP": 1, "BP": 1, "SIRT": 30, "SART": 30, "ART": 30 * size[2], "CGLS": 4}
    for name, iterations in work.items():
        assert_close(name, setup, iterations, limit)
    if "fan" not in kernel:
        assert gap("FBP", *setup) < limit


@pytest.mark.parametrize("kernel", KERNELS)
def test_sizes_that_use_tables_and_several_bands(kernel):
    setup = kernel, *geometries(kernel, 150, 141, 160)
    for name, iterations in {"BP": 1, "SIRT": 3, "SART": 30}.items():
        assert_close(name, setup, iterations, 2e-3)


@pytest.mark.parametrize("kernel", KERNELS)
def test_long_cgls_fits_the_data_as_well_as_astras(kernel):
    """CGLS magnifies rounding, so late iterates differ though they are as good."""
    scan, volume = geometries(kernel)
    mine, theirs = (run(astra, "CGLS", kernel, scan, volume, (30,)) for astra in (ours, peer))
    assert distance(mine, theirs) < 2e-2
    project = peer.OpTomo(peer.create_projector(kernel, scan, volume)).FP
    data = run(peer, "FP", kernel, scan, volume)
    assert distance(project(mine), data) < 1.1 * distance(project(theirs), data)


@pytest.mark.parametrize("kernel", KERNELS[:4])
def test_vectors_in_a_shifted_window(kernel):
    scan, volume = geometries(kernel, pixel=0.8, shift=(3.3, -2.1))
    scan = ours.geom_postalignment(scan, 1.7)
    scan["Vectors"] += np.random.default_rng(2).uniform(-0.1, 0.1, (VIEWS, 6))
    for name in ("FP", "BP", "SIRT", "SART"):
        assert gap(name, kernel, scan, volume, (30,)) < 3e-4, name


@pytest.mark.parametrize("kernel", ["line", "line_fanflat"])
def test_rays_on_pixel_edges_pick_astras_side(kernel):
    """As vectors, and with sizes that float32 holds exactly, ASTRA always picks the same side."""
    for size in [(4, 4, 5, 1.0), (256, 256, 301, 1.0), (33, 50, 64, 1.0), (40, 40, 57, 0.5)]:
        scan, volume = geometries(kernel, *size)
        scan = ours.geom_2vec(scan | {"ProjectionAngles": np.arange(-2, 7) * np.pi / 2})
        mine, theirs = (
            astra.create_sino(noise(volume), astra.create_projector(kernel, scan, volume))[1]
            for astra in (ours, peer)
        )
        np.testing.assert_allclose(mine, theirs, atol=5e-4 * theirs.max())  # the other side: 5e-2


@pytest.mark.parametrize("kernel", KERNELS[:3])
def test_pixels_that_no_ray_meets_stay_put(kernel):
    scan, volume = geometries(kernel, 64, 64, 30)
    scan["ProjectionAngles"] = np.linspace(0, 0.5, 20)
    assert gap("SIRT", kernel, scan, volume, (30,)) < 3e-4


SCAN, VOLUME = geometries("linear")
PIXELS, RAYS = (noise(VOLUME, 1) > 0.2) * 2.0, noise(SCAN, 2) > 0.2
MASKS = {"ReconstructionMaskId": PIXELS, "SinogramMaskId": RAYS}
BOUNDS = {"MinConstraint": 0.1, "MaxConstraint": 0.6}
RAY_LIST = np.random.default_rng(3).integers(0, (VIEWS, 51), (300, 2))
RUNS = {"SIRT": (10, 1, 19), "SART": (7, 1, 22), "ART": (700, 1, 900), "CGLS": (2, 1, 3)}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("FP", {"VolumeMaskId": PIXELS, "SinogramMaskId": RAYS}),
        ("BP", MASKS),
        *[(name, options) for name in RUNS for options in ({}, MASKS, BOUNDS, MASKS | BOUNDS)],
        *[(name, {"Relaxation": 0.4}) for name in ("SIRT", "SART", "ART")],
        ("SIRT", {"UseMinConstraint": True, "UseMaxConstraint": "yes", "MaxConstraintValue": 0.5}),
        ("SIRT", {"UseMinConstraint": "no", "MinConstraintValue": 0.5}),
        ("ART", {"Lambda": 0.4}),
        ("ART", {"RayOrder": "custom", "RayOrderList": RAY_LIST}),
        ("SART", {"ProjectionOrder": "custom", "ProjectionOrderList": [5, 0, 17, 9]}),
    ],
)
def test_options_and_repeated_runs(name, options):
    runs = RUNS.get(name, (1,))
    limit = 2e-3 if name == "CGLS" else 3e-4
    assert gap(name, "linear", SCAN, VOLUME, runs, options, 0.2 * noise(VOLUME, 4)) < limit


def test_random_order_does_as_well_as_astras():
    setup = "SART", "linear", SCAN, VOLUME, (VIEWS,)
    truth = peer.data2d.shepp_logan(VOLUME)[1] + 0.1 * noise(VOLUME)
    random = {"ProjectionOrder": "random"}
    error = distance(run(ours, *setup, random), truth)
    assert error < distance(run(ours, *setup), truth)
    assert error == pytest.approx(distance(run(peer, *setup, random), truth), rel=0.1)


@pytest.mark.parametrize("name", NAMES)
def test_filters(name):
    shapes = {"projection": (1, 65), "sinogram": (VIEWS, 65), "rprojection": (1, 8)}
    if name in CUSTOM:
        table = np.random.default_rng(5).random(shapes.get(name, (VIEWS, 131)))
        variants = [{"FilterSinogramId": table}]
    else:
        variants = [{}] + [{"FilterD": 0.6}] * (name != "none")
        if name in ("tukey", "gaussian", "blackman", "kaiser"):
            variants += [{"FilterParameter": 0.3}, {"FilterParameter": -1}]
    setup = "FBP", "linear", *geometries("linear", pixel=0.7)
    for options in variants:
        assert gap(*setup, options={"FilterType": name, **options}) < 3e-4


@pytest.mark.parametrize("kernel", KERNELS[:4])
def test_matrix(kernel):
    scan, volume = geometries(kernel, 12, 15, 18)
    mine, theirs = (
        astra.matrix.get(astra.projector.matrix(astra.create_projector(kernel, scan, volume)))
        for astra in (ours, peer)
    )
    assert (type(mine), mine.dtype) == (type(theirs), theirs.dtype)
    np.testing.assert_allclose(mine.toarray(), theirs.toarray(), atol=1e-4)


@pytest.mark.parametrize("name", ["BP", "SIRT", "SART", "ART", "CGLS"])
def test_stored_matrix_as_projector(name):
    csr = peer.matrix.get(peer.projector.matrix(peer.create_projector("strip", SCAN, VOLUME)))
    data = (csr @ noise(VOLUME).ravel()).reshape(VIEWS, 51)
    images = []
    for astra in (ours, peer):
        matrix = astra.matrix.create(csr)
        scan = astra.create_proj_geom("sparse_matrix", 1, 51, np.arange(VIEWS), matrix)
        projector = astra.create_projector("sparse_matrix", scan, VOLUME)
        iterations = 400 if name == "ART" else 5
        image = astra.data2d.create("-vol", VOLUME)
        ids = {
            "ProjectionDataId": astra.data2d.create("-sino", scan, data),
            "ProjectorId": projector,
        }
        algorithm = astra.algorithm.create({"type": name, "ReconstructionDataId": image, **ids})
        astra.algorithm.run(algorithm, iterations)
        images.append(astra.data2d.get(image))
    assert distance(*images) < (2e-3 if name == "CGLS" else 1e-4)


def test_operator():
    from scipy.sparse.linalg import lsqr

    image, data = noise(VOLUME), noise(SCAN)

    def uses(astra):
        W = astra.OpTomo(astra.create_projector("linear", SCAN, VOLUME))
        assert (W.shape, W.vshape, W.sshape) == ((data.size, image.size), image.shape, data.shape)
        out = np.zeros_like(data)
        assert W.FP(image.ravel(), out=out) is out
        products = [W * image, W(image), W @ image.ravel(), W.T * data, W.H(data), W.rmatvec(data)]
        return [out, W.BP(data), *products, lsqr(W, out.ravel(), iter_lim=4)[0]]

    for mine, theirs in zip(uses(ours), uses(peer), strict=True):
        assert distance(mine, theirs) < 1e-4


def test_helpers(assert_same):
    fan = geometries("line_fanflat")[0]
    mask = noise(VOLUME) > 0.5

    def uses(astra):
        projector = astra.create_projector("line", SCAN, VOLUME)
        options = {"use_mask": "yes", "mask": mask, "use_minc": "yes", "minc": 0.01}
        return [
            *(astra.create_vol_geom(*a) for a in [(5,), ([4, 6],), (4, 6), (4, 6, 0, 3, 1, 3)]),
            astra.create_proj_geom("fanflat", 1, 9, [0.0], 20, 10),
            *(astra.geom_postalignment(scan, -1.5) for scan in (SCAN, fan, astra.geom_2vec(fan))),
            *(astra.move_vol_geom(VOLUME, (1, 2), relative) for relative in (False, True)),
            astra.geom_size(SCAN),
            astra.geom_size(VOLUME, 1),
            astra.projector.volume_geometry(projector),
            astra.projector.projection_geometry(projector),
            astra.add_noise_to_sino(noise(SCAN), 1e3, seed=1),
            *(astra.data2d.shepp_logan(VOLUME, modified)[1] for modified in (True, False)),
            astra.create_reconstruction("SIRT", projector, noise(SCAN), 3, **options)[1],
        ]

    assert_same(uses(ours), uses(peer))
