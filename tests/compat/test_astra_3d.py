"""ASTRA's 3D calls, against exact ellipsoids and against ASTRA's own 2D results."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import fastel.compat.astra as astra
from fastel._projectors.cone.upright import Upright
from fastel.compat import accelerate
from fastel.compat.astra._data import OWN
from fastel.compat.astra.log import AstraError

pytestmark = pytest.mark.filterwarnings("ignore:ASTRA's CUDA")

# The voxels are 0.8 x 1.0 x 0.6, in a window off the origin.
VOLUME = astra.create_vol_geom(26, 36, 34, -13.4, 15.4, -14, 12, -9.2, 11.2)
Z, Y, X = np.ogrid[-8.9:11.2:0.6, -13.5:12:1.0, -13:15.4:0.8]
# The value, centre and half axes. No mirror maps them onto each other.
ELLIPSOIDS = [(1.0, (1, -1, 1), (10, 9, 7)), (1.5, (5, 1.5, 3), (3, 3.5, 2.5))]
TURN = np.linspace(0, 2 * np.pi, 60, endpoint=False)
CONE = astra.create_proj_geom("cone", 1.2, 0.9, 44, 48, TURN, 120, 60)
PARALLEL = astra.create_proj_geom("parallel3d", 0.8, 0.7, 36, 46, TURN / 2)


def turned(scan, degrees):
    """The scan, turned as a whole about x, y and z."""
    scan = astra.geom_2vec(scan)
    matrix = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    return scan | {"Vectors": (scan["Vectors"].reshape(-1, 3) @ matrix.T).reshape(-1, 12)}


def on_its_side(scan):
    """The same rays with rows and columns exchanged, as ODL gives them."""
    vectors = scan["Vectors"].reshape(-1, 4, 3)[:, [0, 1, 3, 2]].reshape(-1, 12)
    return astra.create_proj_geom(scan["type"], *astra.geom_size(scan)[::-2], vectors)


SCANS = {
    "cone": CONE,
    "parallel3d": PARALLEL,
    "shifted cone": astra.geom_postalignment(CONE, (1.6, -2.3)),
    "shifted parallel": astra.geom_postalignment(PARALLEL, (-1.4, 1.2)),
    "about x": turned(CONE | {"DetectorRowCount": 52}, (0, 90, 0)),
    "about y, sideways": on_its_side(turned(PARALLEL, (90, 0, 0))),
    "upside down": turned(CONE, (180, 0, 20)),
    "oblique cone": turned(CONE | {"DetectorRowCount": 52}, (25, 10, 0)),
    "oblique parallel": turned(PARALLEL, (25, 10, 0)),
}
CONES = [name for name, scan in SCANS.items() if "cone" in scan["type"]]


def chords(scan):
    """Exact line integrals, from the vectors as ASTRA's documentation defines them."""
    rows, _, columns = astra.geom_size(scan)
    first, middle, u, v = astra.geom_2vec(scan)["Vectors"].reshape(-1, 4, 1, 3).swapaxes(0, 1)
    row, column = np.ogrid[(1 - rows) / 2 : rows / 2, (1 - columns) / 2 : columns / 2]
    points = middle + row[:, :, None, None] * v + column[..., None] * u
    rays = points - first if "cone" in scan["type"] else first
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    total = 0
    for value, centre, axes in ELLIPSOIDS:
        p, q = (points - centre) / axes, rays / axes
        pp, pq, qq = (np.sum(a * b, axis=-1) for a, b in ((p, p), (p, q), (q, q)))
        total = total + value * 2 * np.sqrt(np.maximum(pq**2 - qq * (pp - 1), 0)) / qq
    return total.astype(np.float32)


def sampled(shift):
    points = np.stack(np.broadcast_arrays(X, Y, Z), axis=-1) + shift
    return sum(
        value * (np.linalg.norm((points - centre) / axes, axis=-1) <= 1)
        for value, centre, axes in ELLIPSOIDS
    )


OFFSETS = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) / 3 * (0.8, 1.0, 0.6)
TRUTH = np.mean([sampled(offset) for offset in OFFSETS], axis=0).astype(np.float32)


def distance(a, b):
    assert a.shape == b.shape
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def run(name, scan, *runs, data=None, start=0, library=astra, **options):
    config = library.astra_dict(name) | {
        "ProjectionDataId": library.data3d.create(
            "-sino", scan, chords(scan) if data is None else data
        ),
        "ReconstructionDataId": library.data3d.create("-vol", VOLUME, start),
        "option": options,
    }
    algorithm = library.algorithm.create(config)
    for iterations in runs or (1,):
        library.algorithm.run(algorithm, iterations)
    return library.data3d.get(config["ReconstructionDataId"])


def assert_is_the_object(image, limit=0.11):
    """A mirror image is 0.3 away or more, and one voxel's shift 0.17."""
    assert distance(image, TRUTH) < limit
    assert image[TRUTH == 1].mean() == pytest.approx(1, abs=limit / 4)


def test_the_check_tells_mirror_images_and_shifts_apart():
    for axis in range(3):
        assert distance(np.flip(TRUTH, axis), TRUTH) > 0.3
        assert distance(np.roll(TRUTH, 1, axis), TRUTH) > 0.17


@pytest.mark.parametrize("name", SCANS)
def test_projection_and_its_transpose(name):
    scan = SCANS[name]
    exact, projected = chords(scan), astra.create_sino3d_gpu(TRUTH, scan, VOLUME)[1]
    assert distance(projected, exact) < 0.05  # from the voxels' edges: a shift by one gives 0.12
    assert projected.sum() == pytest.approx(exact.sum(), rel=3e-3)
    data = np.random.default_rng(0).standard_normal(exact.shape) + exact / 10
    back = astra.create_backprojection3d_gpu(data, scan, VOLUME)[1]
    assert np.vdot(back, TRUTH) == pytest.approx(np.vdot(data, projected), rel=1e-4)


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize(("method", "iterations"), [("SIRT3D_CUDA", 30), ("CGLS3D_CUDA", 8)])
def test_iterations_recover_the_object(name, method, iterations):
    assert_is_the_object(run(method, SCANS[name], iterations))


@pytest.mark.parametrize("name", CONES)
def test_fdk_recovers_the_object(name):
    assert_is_the_object(run("FDK_CUDA", SCANS[name]))


@pytest.mark.parametrize("name", [name for name in SCANS if "oblique" not in name])
def test_circular_scans_take_the_tuned_path(name):
    system = OWN.model(
        astra.create_projector("cuda3d", astra.geom_2vec(SCANS[name]), VOLUME)
    ).system
    assert Upright.suits(system.views, system.grid)


def test_fdk_in_a_wide_cone_is_exact_for_a_long_cylinder():
    scan = astra.create_proj_geom("cone", 1.6, 1.6, 64, 48, TURN, 30, 30)
    first, middle, u, v = astra.geom_2vec(scan)["Vectors"].reshape(-1, 4, 1, 3).swapaxes(0, 1)
    rays = middle - first + np.arange(-31.5, 32)[:, None, None, None] * v + np.c_[-23.5:24] * u
    level = np.hypot(rays[..., 0], rays[..., 1])
    missed = (first[..., 0] * rays[..., 1] - first[..., 1] * rays[..., 0]) / level
    data = 2 * np.sqrt(np.maximum(81 - missed**2, 0)) * np.linalg.norm(rays, axis=-1) / level
    image = run("FDK_CUDA", scan, data=data)
    np.testing.assert_allclose(image[:, np.hypot(X, Y)[0] < 6].mean(axis=1), 1, atol=0.01)


def test_fdk_options():
    short = CONE | {"ProjectionAngles": 0.4 - TURN * 0.6}
    assert_is_the_object(run("FDK_CUDA", short, ShortScan=True))
    assert distance(run("FDK_CUDA", short), TRUTH) > 0.15
    plain, smooth = (run("FDK_CUDA", CONE, FilterType=name) for name in ("ram-lak", "hann"))
    assert_is_the_object(smooth, 0.15)
    assert np.abs(np.diff(smooth)).sum() < 0.9 * np.abs(np.diff(plain)).sum()
    table = astra.data2d.create("-sino", astra.create_proj_geom("parallel", 1, 65, TURN), 2)
    custom = run("FDK_CUDA", CONE, FilterType="sinogram", FilterSinogramId=table)
    np.testing.assert_allclose(custom, 2 * run("FDK_CUDA", CONE, FilterType="none"), rtol=1e-3)


@pytest.mark.parametrize(
    ("method", "iterations", "option"),
    [
        ("FDK_CUDA", 1, "VoxelSuperSampling"),
        ("CGLS3D_CUDA", 8, "VoxelSuperSampling"),
        ("CGLS3D_CUDA", 8, "DetectorSuperSampling"),
    ],
)
def test_supersampling_has_an_effect_and_keeps_the_scale(method, iterations, option):
    plain, fine = (run(method, CONE, iterations, **{option: k}) for k in (1, 2))
    assert_is_the_object(fine, 0.15)
    assert distance(fine, plain) > 1e-3


def test_masks_and_constraints():
    damaged, trusted = chords(CONE), np.ones(astra.geom_size(CONE))
    damaged[:, ::7], trusted[:, ::7] = np.nan, 0
    masks = {
        "ReconstructionMaskId": astra.data3d.create("-vol", VOLUME, TRUTH > 0),
        "SinogramMaskId": astra.data3d.create("-sino", CONE, trusted),
    }
    for method, iterations in (("SIRT3D_CUDA", 30), ("CGLS3D_CUDA", 8)):
        image = run(method, CONE, iterations, data=damaged, **masks)
        assert_is_the_object(image, 0.15)
        assert not image[TRUTH == 0].any()
    image = run("SIRT3D_CUDA", CONE, 10, MinConstraint=0.125, MaxConstraint=1.25, GPUindex=0)
    assert (image.min(), image.max()) == (0.125, 1.25)


def test_sirt_goes_on_and_cgls_starts_afresh():
    np.testing.assert_array_equal(run("SIRT3D_CUDA", CONE, 2, 1), run("SIRT3D_CUDA", CONE, 3))
    again = run("CGLS3D_CUDA", CONE, 2, start=run("CGLS3D_CUDA", CONE, 2))
    np.testing.assert_array_equal(run("CGLS3D_CUDA", CONE, 2, 2), again)


@pytest.fixture(params=["alone", "over ASTRA"])
def library(request):
    if request.param == "alone":
        yield astra
        return
    peer = pytest.importorskip("astra")
    with accelerate():
        yield peer
        peer.clear()


def test_every_way_to_project_agrees(library):
    expected = astra.create_sino3d_gpu(TRUTH, CONE, VOLUME)[1]
    back = astra.create_backprojection3d_gpu(expected, CONE, VOLUME)[1]
    projector, calls = library.create_projector("cuda3d", CONE, VOLUME), library.experimental
    W, data, image = library.OpTomo(projector), np.ones_like(expected), np.ones_like(TRUTH)
    calls.direct_FP3D(projector, TRUTH, data)
    calls.direct_BP3D(projector, image, data)
    twice = data.copy()
    calls.direct_FPBP3D(projector, TRUTH, twice, 0, "FP")
    for found in (
        data,
        twice / 2,
        library.create_sino3d_gpu(TRUTH, CONE, VOLUME)[1],
        library.projector3d.direct_FP(projector, TRUTH, out=twice),
        (W * TRUTH).reshape(data.shape),
    ):
        assert distance(found, expected) < 1e-4
    for found in (image, W.BP(data), library.create_backprojection3d_gpu(data, CONE, VOLUME)[1]):
        assert distance(found, back) < 1e-4
    assert_is_the_object(W.reconstruct("CGLS3D_CUDA", chords(CONE), 8))
    assert_is_the_object(run("FDK_CUDA", CONE, library=library))


def test_composite_and_accumulating_calls(library):
    projector, calls = library.create_projector("cuda3d", CONE, VOLUME), library.experimental
    create, get = library.data3d.create, library.data3d.get
    # Halves of the volume, split along x, and two scans.
    halves = [
        create("-vol", astra.create_vol_geom(26, 18, 34, x, x + 14.4, -14, 12, -9.2, 11.2), half)
        for x, half in zip((-13.4, 1.0), np.split(TRUTH, 2, axis=2), strict=True)
    ]
    scans = [create("-proj3d", scan, 7) for scan in (CONE, PARALLEL)]
    calls.do_composite_FP(projector, halves, scans)
    data = [astra.create_sino3d_gpu(TRUTH, scan, VOLUME)[1] for scan in (CONE, PARALLEL)]
    assert max(map(distance, map(get, scans), data)) < 1e-4
    calls.do_composite_BP(projector, halves, scans)
    back = [
        astra.create_backprojection3d_gpu(*p, VOLUME)[1]
        for p in zip(data, (CONE, PARALLEL), strict=True)
    ]
    assert distance(np.concatenate([get(half) for half in halves], axis=2), sum(back)) < 1e-4
    whole = np.ones_like(TRUTH)
    linked = library.data3d.link("-vol", VOLUME, whole)
    calls.accumulate_FDK(projector, linked, create("-sino", CONE, chords(CONE)))
    assert_is_the_object(whole - 1)
    whole[:] = TRUTH
    calls.accumulate_FP(projector, linked, scans[0])
    calls.accumulate_BP(projector, linked, scans[0])
    assert distance(whole, TRUTH + 2 * back[0]) < 1e-4


@pytest.mark.parametrize(
    ("name", "scan", "message"),
    [
        ("FDK_CUDA", PARALLEL, "needs a cone beam"),
        ("FDK_CUDA", on_its_side(astra.geom_2vec(CONE)), "moves along its columns"),
        ("SIRT3D_CUDA", astra.geom_2vec(CONE) | {"Vectors": np.ones((3, 12))}, "do not cross"),
    ],
)
def test_what_cannot_work_is_refused(library, name, scan, message):
    with pytest.raises(library.log.AstraError, match=message):
        run(name, scan, data=0, library=library)


def test_2d_and_3d_objects_do_not_mix():
    flat = astra.create_vol_geom(8)
    with pytest.raises(AstraError, match="needs a 3D geometry"):
        astra.data3d.create("-vol", flat)
    with pytest.raises(AstraError, match="needs a 3D volume"):
        astra.create_projector("cuda3d", CONE, flat)
    with pytest.raises(AstraError, match="does not suit"):
        astra.create_projector("linear", PARALLEL, VOLUME)
    with pytest.raises(ValueError, match="dimensions"):
        astra.create_sino3d_gpu(TRUTH.T, CONE, VOLUME)
    with pytest.raises(AstraError, match="'FP' or 'BP'"):
        astra.experimental.direct_FPBP3D(0, TRUTH, TRUTH, 1, "FDK")


@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_one_slice_agrees_with_astra_in_2d(beam):
    peer = pytest.importorskip("astra")
    window, angles = (-17, 19, -15, 12), TURN + 0.02
    flat, slab = (
        peer.create_vol_geom(36, 48, *window),
        astra.create_vol_geom(36, 48, 1, *window, -1, 1),
    )
    if beam == "parallel":
        scan = astra.create_proj_geom("parallel3d", 0.7, 1, 1, 64, angles)
        projector = peer.create_projector(
            "linear", peer.create_proj_geom("parallel", 0.7, 64, angles), flat
        )
    else:
        scan = astra.create_proj_geom("cone", 1.1, 1, 1, 64, angles, 80, 40)
        fan = peer.create_proj_geom("fanflat", 1.1, 64, angles, 80, 40)
        projector = peer.create_projector("strip_fanflat", fan, flat)
    y, x = np.ogrid[:36, :48]
    image = np.exp(-((x - 28) ** 2 + 2 * (y - 14) ** 2) / 60).astype(np.float32)
    theirs, W = peer.OpTomo(projector), astra.OpTomo(astra.create_projector("cuda3d", scan, slab))
    # ASTRA's CPU has no linear kernel for fans. In 3D its y grows with the row.
    limit, data = 1e-4 if beam == "parallel" else 2.5e-2, theirs.FP(image)
    assert distance(W.FP(image[None, ::-1])[0], data) < limit
    assert distance(W.BP(data[None])[0, ::-1], theirs.BP(data)) < limit
    sirt = W.reconstruct("SIRT3D_CUDA", data[None], 20)[0, ::-1]
    assert distance(sirt, theirs.reconstruct("SIRT", data, 20)) < limit
    peer.clear()


def test_helpers_agree_with_astra(assert_same):
    peer = pytest.importorskip("astra")
    calls = pytest.importorskip("astra.experimental")

    def uses(library, experimental):
        data = [library.data3d.create("-sino", scan) for scan in (CONE, SCANS["oblique parallel"])]
        return [
            *(library.create_vol_geom(*a) for a in [([3, 4, 5],), (3, 4, 5, 0, 1, 2, 3, 4, 6)]),
            library.create_proj_geom("cone", 1, 2, 3, 4, [0.5], 20, 10),
            *(library.geom_postalignment(s, f) for s, f in ((CONE, (1, -2)), (PARALLEL, 1.5))),
            *(library.move_vol_geom(VOLUME, *a) for a in [((1, 2, 3),), ((1, 2), True)]),
            *(library.geom_size(geometry) for geometry in (CONE, VOLUME)),
            *(library.data3d.get_geometry(number) for number in data),
            library.data3d.dimensions(data[0]),
            library.projector3d.volume_geometry(library.create_projector("cuda3d", CONE, VOLUME)),
            *(library.data3d.shepp_logan(VOLUME, modified)[1] for modified in (True, False)),
            *(experimental.projectPoint(scan, 1, 2, 3, 7) for scan in SCANS.values()),
            *(experimental.getProjectedBBox(s, -1, 2, -3, 4, -5, 6) for s in (CONE, PARALLEL)),
        ]

    assert_same(uses(astra, astra.experimental), uses(peer, calls))
    peer.clear()
