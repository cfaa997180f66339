"""Whatever runs under ``python`` runs under ``fastel run``, workers and other libraries too."""

import importlib.util
import os
import signal
import subprocess
import sys
import textwrap

import pytest

HIDE = """
import sys
from importlib.machinery import PathFinder
find, gone = PathFinder.find_spec, {!r}
PathFinder.find_spec = lambda name, *a: None if name in gone else find(name, *a)
"""


@pytest.fixture
def launch(tmp_path):
    """Run a script. The hidden libraries seem not to be installed, in its workers too."""

    def launch(script, *options, hidden=(), plain=False):
        (tmp_path / "script.py").write_text(textwrap.dedent(script))
        for name in ("site", "temp"):
            (tmp_path / name).mkdir(exist_ok=True)
        (tmp_path / "site" / "sitecustomize.py").write_text(HIDE.format(hidden))
        paths = [str(tmp_path / "site"), *os.environ.get("PYTHONPATH", "").split(os.pathsep)]
        env = {"PYTHONPATH": os.pathsep.join(filter(None, paths)), "TMPDIR": str(tmp_path / "temp")}
        launcher = [] if plain else ["-m", "fastel", "run", *options]
        return subprocess.run(
            [sys.executable, *launcher, str(tmp_path / "script.py")],
            cwd=tmp_path / "temp",
            env=os.environ | env,
            capture_output=True,
            text=True,
        )

    return launch


def needs(*names):
    for name in names:
        if importlib.util.find_spec(name) is None:
            pytest.skip(f"{name} is not installed")


@pytest.fixture(params=[(), ("astra",)], ids=["over ASTRA", "without ASTRA"])
def hidden(request):
    if not request.param:
        needs("astra")
    return request.param


def assert_same_as_python(launch, script, **options):
    plain, swapped = launch(script, plain=True, **options), launch(script, **options)
    assert (swapped.returncode, swapped.stdout) == (plain.returncode, plain.stdout), swapped.stderr
    assert swapped.stderr.startswith(plain.stderr + "fastel: accelerated nothing")
    return plain


def test_a_probe_for_scikit_image_finds_none(launch):
    script = """
        import importlib.util, os, sys
        if importlib.util.find_spec("skimage"):
            from skimage.filters import gaussian
        try:
            import skimage
        except ImportError as error:
            print(error)
        print(sys.path, sorted(os.environ.items()), "numpy" in sys.modules)
    """
    assert "No module named" in assert_same_as_python(launch, script, hidden=("skimage",)).stdout


def test_neighbours_win_over_the_commands_own_imports(launch, tmp_path):
    (tmp_path / "gettext.py").write_text("mine = True")
    assert assert_same_as_python(launch, "import gettext; print(gettext.mine)").stdout == "True\n"


@pytest.mark.skipif(os.name != "posix", reason="ends by a signal")
def test_an_interrupt_ends_the_script_as_under_python(launch):
    assert assert_same_as_python(launch, "raise KeyboardInterrupt").returncode == -signal.SIGINT


def test_neither_library_need_be_installed(launch):
    script = """
        import sys
        import numpy as np
        import astra.data2d
        from astra.creators import create_sino
        from skimage.transform import radon
        scan = astra.create_proj_geom("parallel", 1, 4, [0])
        projector = astra.create_projector("linear", scan, astra.create_vol_geom(4))
        print(create_sino(np.ones((4, 4)), projector)[1].sum(), radon(np.eye(3), [0], False).sum())
        try:
            import astra.guess
        except ImportError as error:
            print(error)
        sys.exit(7)
    """
    done = launch(script, hidden=("astra", "skimage"))
    assert done.returncode == 7, done.stderr
    assert done.stdout.startswith("16.0 3.0\nastra.guess is not among")
    assert (
        done.stderr == "fastel: accelerated astra FP (1 call), skimage.transform.radon (1 call)\n"
    )


def test_what_the_stand_in_lacks_fails_when_used_and_not_when_imported(launch):
    script = """
        import astra, astra.experimental, astra.plugins
        from astra import data_op, matlab
        from astra.pythonutils import GPULink, geom_size
        class Mine(astra.utils.XMLConfig): pass
        print(geom_size(astra.create_vol_geom(2, 3, 4)))
        matlab.data2d(Mine)
    """
    done = launch(script, hidden=("astra",))
    assert done.stdout == "(4, 2, 3)\n", done.stderr
    assert "astra.matlab.data2d is not supported" in done.stderr


def test_a_swap_that_fails_leaves_the_library_alone(launch, tmp_path):
    (tmp_path / "astra.py").write_text("data2d = 'another package by that name'")
    done = launch("import astra; print(astra.data2d)")
    assert (done.returncode, done.stdout) == (0, "another package by that name\n")
    assert "fastel: left astra alone" in done.stderr


def test_workers_are_accelerated_and_counted(launch, tmp_path):
    needs("joblib")
    script = """
        import multiprocessing
        import astra, joblib, numpy as np

        def work(_=None):
            scan = astra.create_proj_geom("parallel", 1, 8, [0.0])
            projector = astra.create_projector("cuda", scan, astra.create_vol_geom(8))
            return float(astra.create_sino(np.ones((8, 8)), projector)[1].sum()), astra.use_cuda()

        if __name__ == "__main__":
            for method in ("spawn", multiprocessing.get_all_start_methods()[0]):
                with multiprocessing.get_context(method).Pool(1) as pool:
                    print(pool.apply(work))
            print(*joblib.Parallel(2)([joblib.delayed(work)()]))
    """
    done = launch(script, "--use-cuda")
    assert done.stdout == "(64.0, True)\n" * 3, done.stderr
    assert "(3 calls)" in done.stderr
    assert not list((tmp_path / "temp").glob("fastel*"))


def test_a_short_script_stays_with_its_libraries_and_loads_no_numba(launch):
    needs("astra", "skimage")
    script = """
        import pickle, sys
        import astra, numpy as np
        from skimage.transform import iradon, radon
        image = iradon(radon(np.eye(40), circle=False), circle=False)
        scan = astra.create_proj_geom("parallel", 1, 40, np.arange(60.0))
        W = astra.OpTomo(astra.create_projector("linear", scan, astra.create_vol_geom(40)))
        print(W.reconstruct("SIRT", W.FP(image), 5).sum(), "numba" in sys.modules)
        print(pickle.loads(pickle.dumps(radon)) is radon)
    """
    plain, swapped = launch(script, plain=True), launch(script)
    assert swapped.stdout == plain.stdout != "", swapped.stderr
    for name in ("radon to scikit-image", "iradon to scikit-image", "FP to ASTRA", "SIRT to ASTRA"):
        assert f"left {name}: too little work" in swapped.stderr


def test_a_long_loop_is_taken_from_its_first_turn_once_compiled(launch, monkeypatch, tmp_path):
    needs("skimage")
    script = """
        import numpy as np
        from skimage.transform import radon
        turns = 40
        for _ in range(turns):
            radon(np.zeros((96, 96)))
    """
    done = subprocess.run(
        [sys.executable, "-m", "fastel", "compile", "skimage"], capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert launch(script).stderr == "fastel: accelerated skimage.transform.radon (40 calls)\n"
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "empty"))
    assert "`fastel compile`" in launch(script.replace("40", "20")).stderr
    assert not list((tmp_path / "empty").rglob("*.kernel"))


def test_an_algorithm_changes_hands_between_runs_only_if_it_has_no_state(launch):
    needs("astra")
    script = """
        import astra, numpy as np
        from fastel.compat import _ledger
        scan = astra.create_proj_geom("parallel", 1, 40, np.arange(60.0))
        projector = astra.create_projector("linear", scan, grid := astra.create_vol_geom(40))
        data = astra.create_sino(np.eye(40), projector)[0]
        for name in ("SIRT", "CGLS"):
            image = astra.data2d.create("-vol", grid)
            ids = dict(ProjectorId=projector, ProjectionDataId=data, ReconstructionDataId=image)
            algorithm = astra.algorithm.create(astra.astra_dict(name) | ids)
            for verdict in (False, True):
                _ledger.takes = lambda *_: verdict
                astra.algorithm.run(algorithm, 3)
            print(np.linalg.norm(astra.data2d.get(image)))
    """
    plain, swapped = launch(script, plain=True), launch(script)
    expected = [float(line) for line in plain.stdout.split()]
    assert [float(line) for line in swapped.stdout.split()] == pytest.approx(expected, rel=1e-4)
    assert "accelerated astra SIRT (1 call)\n" in swapped.stderr


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_compiling_is_announced_once_and_only_on_a_terminal(tmp_path):
    code = "from fastel._runtime.jit import serial\nfor k in (1, 1.0): serial(lambda x: x)(k)"

    def said(cache, stderr):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        return subprocess.run(
            [sys.executable, "-c", code], env=env, stderr=stderr, check=True
        ).stderr

    assert said("piped", subprocess.PIPE) == b""
    screen, terminal = os.openpty()
    for _ in range(2):
        said("shown", terminal)
    assert os.read(screen, 4096).count(b"compiling kernels") == 1
    os.close(screen), os.close(terminal)


def test_pylops(launch, hidden):
    needs("pylops")
    script = """
        import numpy as np, pylops
        disc = (np.hypot(*np.ogrid[-15.5:16, -15.5:16]) < 12).astype("f4")
        angles = np.linspace(0, np.pi, 30, endpoint=False)
        for engine in ("cpu", "cuda"):
            A = pylops.medical.CT2D((32, 32), 1.0, 48, angles, engine=engine, dtype="float32")
            data = A @ disc
            assert np.allclose(data.sum(axis=1), disc.sum(), rtol=0.01)
            assert np.isclose(np.vdot(A.H @ data, disc), np.vdot(data, data), rtol=1e-4)
    """
    done = launch(script, "--eager", hidden=(*hidden, "torch"))  # which would be most of the import
    assert done.returncode == 0, done.stderr
    for name in ("FP", "BP", "FP3D", "BP3D"):
        assert f"astra {name} (1 call)" in done.stderr


def test_odl(launch, hidden):
    needs("odl")
    script = """
        import numpy as np, odl
        from odl.applications import tomo

        cases = ((36, 36), "astra_cpu"), ((36, 36), "astra_cuda"), ((36, 30, 24), None)
        for shape, impl in cases:
            ndim = len(shape)
            space = odl.uniform_discr([-10] * ndim, [10] * ndim, shape, dtype="float32")
            squares = sum((x - c) ** 2 for x, c in zip(space.meshgrid, (3, -2, 1)))
            ball = space.element(np.exp(-squares / 8).astype("f4"))
            cone = tomo.cone_beam_geometry(space, 100, 50, num_angles=60)
            for geometry in (tomo.parallel_beam_geometry(space, num_angles=60), cone):
                A = tomo.RayTransform(space, geometry, impl=impl)
                data = A(ball)
                # The peak is the line integral of the Gaussian, where ODL's geometry puts it.
                view = data.asarray()[7]
                peak = np.unravel_index(view.argmax(), view.shape)
                place = [axis[k] for axis, k in zip(geometry.det_partition.coord_vectors, peak)]
                at = geometry.angles[7], place if ndim == 3 else place[0]
                ray = geometry.det_to_src(*at)
                off = geometry.det_point_position(*at) - (3, -2, 1)[:ndim]
                assert np.linalg.norm(off - (off @ ray) * ray) < 0.7
                assert abs(view.max() / np.sqrt(8 * np.pi) - 1) < 0.05
                assert abs(A.adjoint(data).inner(ball) / data.inner(data) - 1) < 1e-3
                assert (tomo.fbp_op(A)(data) - ball).norm() < 0.08 * ball.norm()
    """
    done = launch(script, "--use-cuda", "--eager", hidden=hidden)
    assert done.returncode == 0, done.stderr
    assert "astra FP (2 calls), astra FP3D (4 calls)" in done.stderr
