import os
import pickle
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest

import fastel
from fastel._volume import dask as cluster
from fastel._volume import slabs
from fastel._volume.run import run as run_volume
from fastel._volume.source import ArraySource, as_stack

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")


@pytest.mark.parametrize(
    ("method", "options", "chunks"),
    [
        ("reconstruct", {}, (3, -1, -1)),
        ("reconstruct", {}, (-1, 7, 10)),
        ("reconstruct", {"alpha": 3.0}, (1, -1, -1)),
        ("fbp", {"filter": "hann"}, (4, 5, -1)),
        ("cgls", {"iterations": 3}, ((4, 0, 6), -1, -1)),
        ("lagged_diffusivity", {"outer": 2, "preconditioner": None}, (4, -1, -1)),
        ("mlem", {"iterations": 3, "factors": np.arange(1, 11).reshape(10, 1, 1)}, (4, -1, -1)),
    ],
)
def test_a_dask_array_gives_a_lazy_image(scan, method, options, chunks):
    case, reads = scan(), []
    data, function = np.abs(case.data), getattr(fastel, method)
    watched = da.from_array(data, chunks).map_blocks(lambda x: reads.append(1) or x, meta=data[:0])
    lazy, whole = function(watched, case.angles, **options), function(data, case.angles, **options)
    assert not reads
    if method != "fbp":
        assert float(lazy.alpha) == pytest.approx(whole.alpha)
        lazy, whole = lazy.image, whole.image
    assert isinstance(lazy, da.Array)
    assert (lazy.shape, lazy.dtype) == (whole.shape, whole.dtype)
    np.testing.assert_allclose(
        lazy.compute(), whole, atol=1e-2 if method == "reconstruct" else 1e-4
    )


def test_lazy_options_a_single_slice_and_a_keyword(scan):
    case = scan(40)
    weights = np.random.default_rng(0).uniform(0.5, 2, case.data.shape)
    mask = case.truth.any(axis=0)
    for part in (np.s_[:], 20):
        lazy = fastel.reconstruct(
            A=case.A,
            sinogram=da.from_array(case.data, (16, -1, -1))[part],
            weights=da.from_array(weights, 9)[part],
            mask=da.from_array(mask, 9),
        )
        whole = fastel.reconstruct(case.data[part], case.A, weights=weights[part], mask=mask)
        np.testing.assert_allclose(lazy.image.compute(), whole.image, atol=1e-2)


def test_lazy_coupled_chunks_overlap(scan, chunks_of):
    chunks_of(28)
    case, options = scan(30, noise=1.5), {"penalty": fastel.EL(axial=1), "alpha": 30}
    lazy = fastel.reconstruct(da.from_array(case.data, (2, -1, -1)), case.A, **options).image
    assert lazy.numblocks[0] == 3
    whole = fastel.reconstruct(case.data, case.A, **options).image
    np.testing.assert_allclose(lazy.compute(), whole, atol=1e-2)


def test_lazy_calls_refuse_bad_arguments_at_once(scan):
    case = scan()
    data = da.from_array(case.data)
    with pytest.raises(ValueError, match="alpha"):
        fastel.reconstruct(data, case.A, alpha=-1)
    with pytest.raises(ValueError, match="must be"):
        fastel.fbp(data[:, 1:], case.A)


def test_the_solvers_pickle_and_need_neither_dask_nor_the_file_formats():
    assert pickle.loads(pickle.dumps(fastel.reconstruct)) is fastel.reconstruct
    heavy = {"dask", "numba", "scipy", "h5py", "tifffile", "filelock", "psutil", "fastel._io"}
    code = f"import sys, fastel._volume.lazy; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.fixture(scope="module")
def client():
    """Two worker processes on loopback, each of which claims more threads than it can have."""
    options = {"n_workers": 2, "threads_per_worker": os.cpu_count(), "dashboard_address": None}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    env = {"NUMBA_NUM_THREADS": "4", "OMP_WAIT_POLICY": "passive"}
    with (
        distributed.LocalCluster(host="127.0.0.1", env=env, **options) as two,
        distributed.Client(two, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the process's affinity")
@pytest.mark.linux
def test_a_cluster_that_loses_a_worker_gives_the_local_result(scan, chunks_of, client, tmp_path):
    chunks_of(3)
    case, log = scan(21), tmp_path / "log"
    np.save(tmp_path / "in.npy", np.ascontiguousarray(case.data.swapaxes(0, 1)))
    mapped = np.load(tmp_path / "in.npy", mmap_mode="r").swapaxes(0, 1)

    class Fatal(ArraySource):
        """It notes who reads a chunk on how many threads, and kills the first to read the third."""

        def read(self, start, stop):
            import numba
            import threadpoolctl

            blas = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
            threads = max([numba.get_num_threads()] + [pool["num_threads"] for pool in blas])
            with log.open("a") as file:
                print(os.getpid(), threads, stop - start, file=file)
            if (start, stop) == (6, 9) and not log.with_name("killed").exists():
                log.with_name("killed").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return super().read(start, stop)

    source = Fatal(as_stack("data", mapped))
    run_volume(source, case.A, tmp_path / "a.h5", scheduler=client.scheduler.address)
    local = fastel.reconstruct_volume(mapped, case.A, tmp_path / "b.h5")
    np.testing.assert_allclose(fastel.open_volume(tmp_path / "a.h5"), local, atol=1e-4)

    pids, threads, lengths = np.loadtxt(log, int).T
    assert (tmp_path / "killed").exists()
    assert np.count_nonzero(lengths == 3) >= 8
    assert len(set(pids)) >= 2
    assert os.getpid() not in pids
    before_the_loss = threads[: np.flatnonzero(lengths == 3)[1] + 1]
    assert before_the_loss.max() <= max(1, len(os.sched_getaffinity(0)) // 2)


def test_a_cluster_shares_the_slabs_of_a_cone(client, tmp_path, monkeypatch):
    monkeypatch.setattr(slabs, "_THICKEST", 8)
    A = fastel.Projector(fastel.ConeBeam(np.arange(20) * np.pi / 10, (20, 16), 50, 50))
    data = np.random.default_rng(0).random(A.sinogram_shape)
    volume = fastel.reconstruct_volume(data, A, tmp_path / "a.h5", method="fbp", scheduler=client)
    np.testing.assert_allclose(volume, fastel.fbp(data, A), atol=1e-4)


def test_a_lazy_image_computes_on_a_cluster(scan, client):
    case = scan()
    lazy = fastel.reconstruct(da.from_array(case.data, (5, -1, -1)), case.A).image
    whole = fastel.reconstruct(case.data, case.A).image
    np.testing.assert_allclose(client.compute(lazy).result(), whole, atol=1e-2)


def test_a_scheduler_that_is_not_there_is_named(scan, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    case = scan(2)
    with socket.socket() as deaf:  # our own port, on which nothing listens
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(OSError, match="cannot reach the Dask scheduler"):
            fastel.reconstruct_volume(case.data, case.A, tmp_path / "a.h5", scheduler=address)
    assert not list(tmp_path.iterdir())
