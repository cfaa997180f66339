import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import fastel
from fastel._volume import slabs
from fastel._volume.plan import parse_memory
from fastel._volume.run import run as run_volume
from fastel._volume.source import ArraySource


def cone(shape=(40, 24, 24), views=36, noise=0.0, **geometry):
    """A rod that leaves the top and the bottom, with a ball in it and a tilted wire through it."""
    depth, _, side = shape
    angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
    scan = fastel.ConeBeam(angles, (depth, side), 5 * side, 5 * side, 2.0, **geometry)
    z, y, x = np.ogrid[-1.2 : 1.2 : 1.2j * depth, -1 : 1 : 1j * side, -1 : 1 : 1j * side]
    truth = (x**2 + y**2 < 0.6) * (
        1.0 + (np.hypot(x - 0.4 * z, y) < 0.2) + (x**2 + (y - 0.3) ** 2 + (z - 0.4) ** 2 < 0.1)
    )
    data = fastel.Projector(scan, truth.shape).forward(truth)
    data += np.random.default_rng(0).normal(0, noise, data.shape).astype(np.float32)
    return data, fastel.Projector(scan, shape)


def least_budget(*args, **options):
    with pytest.raises(ValueError, match="too small") as refusal:
        fastel.reconstruct_volume(*args, memory="1kB", **options)
    return parse_memory(str(refusal.value).split()[-1])


@pytest.fixture
def slabs_of(monkeypatch):
    return lambda length: monkeypatch.setattr(slabs.Slabs, "chunk_length", lambda *_: length)


@pytest.mark.parametrize("geometry", [{}, {"center": 13.2, "center_row": 15.0, "roll": 0.04}])
@pytest.mark.parametrize("length", [1, 7, 40])
def test_slabs_of_fdk_equal_the_whole(slabs_of, tmp_path, length, geometry):
    slabs_of(length)
    data, A = cone(**geometry)
    volume = fastel.reconstruct_volume(data, A, tmp_path / "a.h5", method="fbp", filter="hann")
    np.testing.assert_allclose(volume, fastel.fbp(data, A, filter="hann"), atol=1e-4)


def test_slabs_resume_without_reading_the_input_again(slabs_of, solves, tmp_path):
    slabs_of(9)
    (data, A), reads = cone(), []

    class Watched(ArraySource):
        def read(self, start, stop):
            reads.extend(range(start, stop))
            return super().read(start, stop)

    solves.fail_at = 20
    with pytest.raises(KeyboardInterrupt):
        run_volume(Watched(data), A, tmp_path / "a.npy", method="fbp")
    summary = run_volume(Watched(data), A, tmp_path / "a.npy", method="fbp")
    assert (summary.resumed, sorted(reads)) == (18, list(range(40)))
    np.testing.assert_allclose(summary.volume, fastel.fbp(data, A), atol=1e-4)


def test_a_volume_four_times_the_budget_keeps_to_it(tmp_path):
    small, B = cone((8, 24, 24))
    fastel.reconstruct_volume(small, B, tmp_path / "warm.npy", method="fbp")
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    A = fastel.Projector(fastel.ConeBeam(angles, (200, 192), 1000, 1000), (200, 192, 192))
    data, budget = np.ones(A.sinogram_shape, np.float32), A.shape[1]
    tracemalloc.start()
    try:
        fastel.reconstruct_volume(data, A, tmp_path / "a.npy", method="fbp", memory=budget)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert budget / 4 < peak < budget


@pytest.mark.parametrize("method", ["cgls", "lagged_diffusivity", "mlem"])
def test_what_cannot_be_split_is_refused_with_a_budget_that_does(tmp_path, method):
    data, A = cone()
    options = {"outer": 1, "preconditioner": None} if "lagged" in method else {"iterations": 2}
    with pytest.raises(ValueError, match=r"cannot be split.*method='fbp'.*bin the data by"):
        fastel.reconstruct_volume(data, A, tmp_path / "a.h5", method=method, memory="4MB")
    assert not list(tmp_path.iterdir())
    budget = least_budget(data, A, tmp_path / "a.h5", method=method, **options)
    volume = fastel.reconstruct_volume(
        data, A, tmp_path / "a.h5", method=method, memory=budget, **options
    )
    np.testing.assert_array_equal(volume, getattr(fastel, method)(data, A, **options).image)


def test_fbp_refuses_an_orbit_that_is_no_circle_before_it_reads(tmp_path, monkeypatch):
    data, A = cone()
    helix = A.geometry.vectors.copy()
    helix[:, [2, 5]] += np.linspace(-8, 8, len(helix))[:, None]
    A = fastel.Projector(fastel.ConeVectors(helix, (40, 24)), A.image_shape)
    monkeypatch.setattr(ArraySource, "fingerprint", None)
    with pytest.raises(ValueError, match="fbp needs a circular orbit"):
        fastel.reconstruct_volume(data, A, tmp_path / "a.h5", method="fbp", memory="1MB")


def test_spect_goes_in_one_piece_with_its_voxel(tmp_path):
    A = fastel.SpectProjector(
        np.arange(12) * np.pi / 6, (6, 12, 12), 4.0, radius=40, blur=(0.03, 1)
    )
    counts, options = A.forward(np.ones(A.image_shape)), {"method": "mlem", "iterations": 2}
    volume = fastel.reconstruct_volume(counts, A, tmp_path / "a.h5", **options)
    assert (volume.header["pixel_size"], volume.header["slice_spacing"]) == (4, 4)
    np.testing.assert_array_equal(volume, fastel.mlem(counts, A, iterations=2).image)
    with pytest.raises(ValueError, match="solved in one piece"):
        fastel.reconstruct_volume(counts, A, tmp_path / "b.h5", memory="1MB", **options)


def test_a_bad_row_is_named(slabs_of, tmp_path):
    slabs_of(9)
    data, A = cone()
    data[30, 2, 3] = np.nan
    with pytest.raises(ValueError, match=r"detector rows .*NaN"):
        fastel.reconstruct_volume(data, A, tmp_path / "a.h5", method="fbp")
    assert not list(tmp_path.iterdir())


def test_a_lazy_cone_goes_in_slabs(monkeypatch):
    da = pytest.importorskip("dask.array")
    monkeypatch.setattr(slabs, "_THICKEST", 16)
    data, A = cone()
    lazy = fastel.fbp(da.from_array(data, (-1, 5, -1)), A)
    assert lazy.numblocks == (3, 1, 1)
    np.testing.assert_allclose(lazy.compute(), fastel.fbp(data, A), atol=1e-4)
    lazy = fastel.cgls(da.from_array(data, (7, -1, -1)), A, iterations=2).image
    np.testing.assert_array_equal(lazy.compute(), fastel.cgls(data, A, iterations=2).image)


def test_the_header_has_each_side_of_a_voxel(tmp_path):
    data, A = cone()
    A = fastel.Projector(A.geometry, (10, 12, 24), (3.0, 2.0, 1.0))
    header = fastel.reconstruct_volume(data, A, tmp_path / "a.h5", method="fbp").header
    assert [header[name] for name in ("slice_spacing", "row_spacing", "pixel_size")] == [3, 2, 1]
    assert header["shape"] == [10, 12, 24]


@pytest.mark.parametrize(
    ("image_shape", "data_shape", "stack"),
    [
        ((3, 4, 5), (2, 6, 7), ()),
        ((4, 5), (2, 6, 7), ()),
        ((3, 4, 5), (6, 7), ()),
        ((4, 5), (6, 7), (11,)),
    ],
)
def test_a_users_operator_goes_through_whole(tmp_path, image_shape, data_shape, stack):
    matrix = sparse.random(np.prod(data_shape), np.prod(image_shape), 0.3, random_state=0)
    A = fastel.Operator(matrix, image_shape, data_shape)
    data = A.forward(np.random.default_rng(0).random((*stack, *image_shape)))
    volume = fastel.reconstruct_volume(data, A, tmp_path / "a.h5", method="cgls", iterations=5)
    assert volume.shape == (*stack, *image_shape)
    np.testing.assert_allclose(volume, fastel.cgls(data, A, iterations=5).image, atol=1e-10)


def test_a_run_does_not_resume_with_another_operator(chunks_of, solves, tmp_path):
    chunks_of(2)
    A, B = (fastel.Operator(k * sparse.identity(16), (4, 4), (4, 4)) for k in (1.0, 2.0))
    solves.fail_at = 3
    with pytest.raises(KeyboardInterrupt):
        fastel.reconstruct_volume(np.ones((6, 4, 4)), A, tmp_path / "a.h5", method="cgls")
    with pytest.raises(ValueError, match="operator"):
        fastel.reconstruct_volume(np.ones((6, 4, 4)), B, tmp_path / "a.h5", method="cgls")
