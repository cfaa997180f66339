"""Inside other people's programs: threads, forks, signals, limits and caches."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import fastel
from fastel._runtime import jit

PREAMBLE = """
import numpy as np, fastel
A = fastel.Projector(fastel.ParallelBeam(np.arange(40) * np.pi / 40, 64))
data = A.forward(fastel.simulate.ct_phantom(64))
fastel._runtime.jit._GRAIN = 0  # threads even for small work
def solve(_=None):
    return fastel.reconstruct(data, A, alpha=5).image
"""
# One small kernel, for tests that need an empty cache.
SMALL = """
import numpy as np
from fastel._solvers.vectors import dot
ones = np.ones((1, 9000), "{dtype}")
print(dot(ones, ones)[0])
"""


def start(code, cwd=None, **variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "OMP_"))}
    return subprocess.Popen(
        [sys.executable, "-c", code], env=environment | variables, cwd=cwd, text=True,
        stdout=subprocess.PIPE, stderr=subprocess.PIPE,
    )  # fmt: skip


def finish(process):
    try:
        output, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output.strip()


def run(code, **options):
    return finish(start(code, **options))


@pytest.mark.linux
@pytest.mark.parametrize("layer", ["default", "workqueue"])
def test_many_threads_and_then_a_forked_pool(layer):
    code = """
import multiprocessing, concurrent.futures
with concurrent.futures.ThreadPoolExecutor(4) as pool:
    images = list(pool.map(solve, range(8)))
with multiprocessing.get_context("fork").Pool(2) as pool:
    images += pool.map(solve, range(2))
expected = solve()
print(all(np.array_equal(image, expected) for image in images))
"""
    assert run(PREAMBLE + code, NUMBA_THREADING_LAYER=layer, NUMBA_NUM_THREADS="2") == "True"


def test_the_thread_variable_is_honoured_and_any_number_gives_the_same_bits():
    code = """
import numba
assert fastel._runtime.threads.thread_count() == 7
fan = fastel.Projector(fastel.FanBeam(np.arange(40) * np.pi / 20, 64, 200, 100))
def everything():
    stack = np.stack([data] * 9)
    return [solve(), fastel.mlem(data, A, penalty="tv", alpha=0.01, iterations=3).image,
            fastel.cgls(data, fan, iterations=3).image, fan.forward(fan.adjoint(stack))]
expected = everything()
for count in (1, 2, 3):
    numba.set_num_threads(count)
    assert all(map(np.array_equal, everything(), expected)), count
"""
    run(PREAMBLE + code, NUMBA_NUM_THREADS="7", OMP_WAIT_POLICY="passive")


@pytest.mark.linux
def test_affinity_is_honoured():
    report = "from fastel._runtime.threads import thread_count; print(thread_count())"
    pin = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); "
    assert run(pin + report) == "1"


def test_import_compiles_nothing_and_starts_no_threads():
    code = """
import sys, fastel
assert not {"numba", "scipy", "h5py", "matplotlib", "dask"} & set(sys.modules)
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    [getattr(fastel, name) for name in fastel.__all__]
print(len(compiled.buffer), fastel._runtime.threads._layer())
"""
    assert run(code) == "0 None"


@pytest.mark.linux
def test_ctrl_c_stops_a_solve():
    code = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
def started(image):
    print(flush=True)
fastel.mlem(data, A, iterations=10**9, callback=started)
"""
    process = start(PREAMBLE + code)
    try:
        process.stdout.readline()
        time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
    finally:
        process.kill()


def test_no_blas_runs_inside_an_iteration(monkeypatch):
    data, A, *_ = fastel.simulate.ct_case(64, views=30)

    def guarded(function):
        def call(*arrays, **options):
            assert max(np.size(array) for array in arrays) < 100  # too small for its threads
            return function(*arrays, **options)

        return call

    for module, name in ((np, "dot"), (np, "vdot"), (np, "inner"), (np.linalg, "norm")):
        monkeypatch.setattr(module, name, guarded(getattr(module, name)))
    fastel.reconstruct(data, A)
    fastel.cgls(data, A, iterations=2)
    fastel.lagged_diffusivity(data, A, outer=2, preconditioner="superlu")
    fastel.mlem(np.abs(data), A, penalty="el", alpha=1, iterations=2)


def test_kernels_can_still_see_nan():
    @jit.serial(reorder=True)
    def holds_nan(values):
        return np.isnan(values[0] + values[1])

    assert holds_nan(np.array([1, np.nan]))


def test_a_workers_failure_reaches_the_caller():
    @jit.parallel
    def fail(worker, values):
        if worker[0] == worker[1] - 1:
            raise IndexError

    with pytest.raises(RuntimeError, match="fail"):
        fail(np.zeros(10**5))


def install(folder):
    """Copy the package to where a process that starts in this folder imports it."""
    source = Path(fastel.__file__).parent
    shutil.copytree(source, folder / "fastel", ignore=shutil.ignore_patterns("__pycache__"))
    return folder


def both_types_at_once(installed, cache):
    codes = [SMALL.format(dtype=dtype) for dtype in ("f4", "f8")]
    processes = [start(code, cwd=installed, NUMBA_CACHE_DIR=str(cache)) for code in codes]
    assert [finish(process) for process in processes] == ["9000.0"] * 2


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A copy of the package, beside a cache that two cold processes filled at once."""
    folder = install(tmp_path_factory.mktemp("installed"))
    both_types_at_once(folder, folder / "cache")
    return folder


@pytest.fixture
def cache(installed, tmp_path):
    return shutil.copytree(installed / "cache", tmp_path / "cache")


def stamps(cache):
    return {path: path.stat().st_mtime_ns for path in cache.rglob("*.kernel")}


def test_two_cold_processes_at_once_leave_a_cache_that_serves_any_copy(cache, tmp_path):
    before = stamps(cache)
    both_types_at_once(install(tmp_path), cache)
    assert len(list(cache.rglob("_dot*.kernel"))) == 2
    assert stamps(cache) == before


def test_a_damaged_cache_is_repaired(installed, cache):
    for path in stamps(cache):
        sound = path.read_bytes()
        path.write_bytes(sound[:2048] + bytes(2048) + sound[4096:])
    damaged = stamps(cache)
    assert run(SMALL.format(dtype="f4"), cwd=installed, NUMBA_CACHE_DIR=str(cache)) == "9000.0"
    repaired = stamps(cache)
    assert repaired != damaged
    assert run(SMALL.format(dtype="f4"), cwd=installed, NUMBA_CACHE_DIR=str(cache)) == "9000.0"
    assert stamps(cache) == repaired


def test_an_upgrade_never_runs_stale_kernels(installed, cache):
    # A helper changes; the kernel's own file does not, and neither does any time stamp.
    helper = installed / "fastel" / "_runtime" / "jit.py"
    stamp, old = helper.stat(), helper.read_bytes()

    def write(source):
        helper.write_bytes(source)
        os.utime(helper, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))

    write(old.replace(b"range(index * count // workers,", b"range(1 + index,"))
    try:
        assert run(SMALL.format(dtype="f4"), cwd=installed, NUMBA_CACHE_DIR=str(cache)) != "9000.0"
    finally:
        write(old)


def test_runs_where_no_cache_can_be_written(tmp_path):
    # A file in the way of each folder stops even root.
    for folder in [path.parent for path in install(tmp_path).rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    blocked = str(tmp_path / "fastel" / "__pycache__" / "home")
    options = {"HOME": blocked, "XDG_CACHE_HOME": blocked}
    assert run(SMALL.format(dtype="f4"), cwd=tmp_path, **options) == "9000.0"
    assert not list(tmp_path.rglob("*.kernel"))
