"""The context manager and ``fastel run``."""

import re
import subprocess
import sys
import textwrap
import types
import warnings
from pathlib import Path

import numpy as np
import pytest

from fastel._cli import main
from fastel.compat import _usage, accelerate
from fastel.compat import skimage as ours

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_skimage_is_swapped_and_restored(monkeypatch):
    transform = pytest.importorskip("skimage.transform")
    radon, iradon = transform.radon, transform.iradon
    notebook = types.ModuleType("notebook")
    monkeypatch.setitem(sys.modules, "notebook", notebook)
    exec("from skimage.transform import radon", vars(notebook))
    exec("from fastel.compat.skimage import iradon_sart", vars(notebook))
    with pytest.raises(KeyError), accelerate() as calls:
        with accelerate():
            exec("from skimage.transform import iradon", vars(notebook))
        assert notebook.radon is transform.radon is transform.radon_transform.radon is ours.radon
        notebook.iradon(notebook.radon(np.zeros((8, 8))))
        raise KeyError
    assert calls == {"skimage.transform.radon": 1, "skimage.transform.iradon": 1}
    assert notebook.radon is transform.radon is transform.radon_transform.radon is radon
    assert notebook.iradon is transform.iradon is iradon
    assert notebook.iradon_sart is ours.iradon_sart
    # Libraries that Numba imports as it compiles may add hooks of their own.
    assert not [hook for hook in sys.meta_path if type(hook).__module__.startswith("fastel")]


def test_installed_astra_keeps_what_fastel_lacks():
    astra = pytest.importorskip("astra")
    volume = astra.create_vol_geom(24, 30)
    scan = astra.create_proj_geom("parallel", 1.0, 32, np.linspace(0, 3, 20))
    image, run = astra.data2d.shepp_logan(volume)[1], astra.algorithm.run
    earlier = astra.create_projector("linear", scan, volume)

    def work():
        kinds = ("linear", "distance_driven")
        projectors = [earlier, *(astra.create_projector(kind, scan, volume) for kind in kinds)]
        data = [astra.create_sino(image, projector)[1] for projector in projectors]
        cube = astra.data3d.get(astra.data3d.create("-vol", astra.create_vol_geom(2, 2, 2), 1))
        with pytest.raises(astra.log.AstraError, match="Unknown algorithm"):
            astra.algorithm.create(astra.astra_dict("GUESS"))
        options = {"MinConstraint": 0}
        return [*data, cube, astra.OpTomo(projectors[1]).reconstruct("SIRT", data[0], 5, options)]

    with accelerate() as calls:
        swapped = work()
    assert calls == {"astra FP": 1, "astra SIRT": 1}
    assert astra.algorithm.run is run
    for mine, theirs in zip(swapped, work(), strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-3)
    astra.clear()


@pytest.mark.filterwarnings("ignore:ASTRA's CUDA")
def test_cuda_script_runs_on_an_astra_without_a_gpu():
    astra = pytest.importorskip("astra")
    volume, scan = astra.create_vol_geom(8), astra.create_proj_geom("parallel", 1, 8, [0.0])
    with accelerate():
        projector = astra.create_projector("cuda", scan, volume)
        np.testing.assert_allclose(astra.create_sino(np.ones((8, 8)), projector)[1], 8)
    astra.clear()


def python(*arguments, cwd=None):
    return subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)


def test_script_sees_what_it_sees_under_python(tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "sibling.py").write_text("value = 3")
    script = """
        import atexit, pickle, sys, sibling
        def task(): pass
        atexit.register(lambda: print(pickle.loads(pickle.dumps(task)) is task))
        print(sys.argv, __name__, __file__, sys.path[0], sibling.value, sorted(globals()))
        raise OSError("from the script")
    """
    (tmp_path / "code" / "script.py").write_text(textwrap.dedent(script))
    command = ["code/script.py", "--help", "--", "-x", "a b"]
    plain = python(*command, cwd=tmp_path)
    swapped = python("-m", "fastel", "run", *command, cwd=tmp_path)
    assert (swapped.returncode, swapped.stdout) == (plain.returncode, plain.stdout)
    assert swapped.stderr.startswith(plain.stderr + "fastel: accelerated nothing")


def test_libraries_first_imported_inside_the_block(tmp_path):
    pytest.importorskip("skimage")
    (tmp_path / "astra.py").write_text("raise ImportError('libcudart.so is missing')")
    script = """
        import sys
        from fastel.compat import accelerate
        with accelerate():
            import astra
            from skimage.transform import radon
            print(astra.__name__, radon.__module__.split(".")[0])
        import skimage.transform
        print("astra" in sys.modules, radon is skimage.transform.radon, radon.__module__)
    """
    assert python("-c", textwrap.dedent(script), cwd=tmp_path).stdout.splitlines() == [
        "fastel.compat.astra fastel",
        "False True skimage.transform.radon_transform",
    ]


@pytest.mark.parametrize(("peer", "report"), [("skimage", "radon (4 calls)"), ("astra", "SIRT")])
def test_examples_print_the_same_error(peer, report, capsys, monkeypatch):
    pytest.importorskip(peer)
    command = [str(EXAMPLES / f"dropin_{peer}.py"), "32", "3"]
    swapped = python("-m", "fastel", "run", "--eager", *command)
    monkeypatch.setattr(sys, "argv", command)
    exec(Path(command[0]).read_text(), {})
    errors = [
        re.match(r"relative error (.*)", out)[1]
        for out in (swapped.stdout, capsys.readouterr().out)
    ]
    assert float(errors[0]) == pytest.approx(float(errors[1]), rel=1e-3)
    assert report in swapped.stderr


def test_missing_script(capsys):
    assert main(["run", "no-such-script.py"]) == 2
    assert "no-such-script.py" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        main(["run"])


@pytest.fixture
def peer():
    astra = pytest.importorskip("astra")
    yield astra
    astra.clear()


def planar(astra, kind, views=40):
    scan = astra.create_proj_geom("parallel", 1.0, 48, np.linspace(0.1, 3, views))
    return astra.create_projector(kind, scan, astra.create_vol_geom(32)), scan


@pytest.mark.filterwarnings("ignore:ASTRA's CUDA")
@pytest.mark.parametrize("kind", ["linear", "cuda"])
def test_direct_calls_are_served(peer, kind):
    image = np.random.default_rng(0).random((32, 32), np.float32)
    W = peer.OpTomo(planar(peer, "linear")[0])
    data, back = W.FP(image), W.BP(W.FP(image))
    with accelerate() as calls:
        projector, scan = planar(peer, kind)
        scan["ProjectionAngles"][:] = 0  # too late to count
        found = peer.projector.direct_FP(projector, image, out=np.zeros_like(data))
        np.testing.assert_allclose(found, data, atol=1e-3)
        np.testing.assert_allclose(peer.OpTomo(projector).BP(data), back, rtol=1e-4)
        peer.experimental.direct_BP2D(projector, image, data)
        np.testing.assert_allclose(image, back, rtol=1e-4)
    assert sum(calls.values()) == 3


def test_a_tiny_job_stays_with_astra_and_is_named(peer):
    _usage.notes.clear()
    with accelerate() as calls:
        W = peer.OpTomo(planar(peer, "line", views=2)[0])
        data = W.FP(np.ones((32, 32), np.float32))
        short, long = (W.reconstruct("SIRT", data, iterations) for iterations in (2, 50))
    assert calls == {"astra SIRT": 1}
    assert "left SIRT to ASTRA: the job is too small to gain" in _usage.notes
    np.testing.assert_allclose(short, long, atol=1e-3)


def test_warnings_as_errors_do_not_stop_a_script(peer, capsys):
    with accelerate(), warnings.catch_warnings():
        warnings.simplefilter("error")
        data = peer.create_sino(np.full((32, 32), np.nan), planar(peer, "line")[0])[1]
    assert np.isnan(data).any()
    assert "NaN" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:ASTRA's CUDA")
def test_an_astra_built_without_cuda(peer, monkeypatch):
    monkeypatch.setattr(peer, "has_feature", lambda feature: False)
    monkeypatch.setattr(peer.projector3d, "create", lambda config: pytest.fail("it has no cuda3d"))
    scan = peer.create_proj_geom("parallel3d", 1, 1, 4, 4, [0.0])
    with accelerate():
        projector = peer.create_projector("cuda3d", scan, peer.create_vol_geom(4, 4, 4))
        np.testing.assert_allclose(peer.OpTomo(projector).FP(np.ones((4, 4, 4))), 4)


def test_use_cuda_is_true_only_on_request(peer):
    import fastel.compat.astra as own

    if peer.use_cuda():
        pytest.skip("there is a GPU")
    with accelerate():
        assert not (own.use_cuda() or peer.use_cuda())
        with accelerate(use_cuda=True):
            assert own.use_cuda() and peer.use_cuda() and peer.astra.use_cuda()
    assert not (own.use_cuda() or peer.use_cuda())


def test_the_cone_beam_example():
    done = python("-m", "fastel", "run", str(EXAMPLES / "dropin_astra_cone.py"), "32", "20")
    errors = re.findall(r"relative error ([\d.]+)", done.stdout)
    assert len(errors) == 2, done.stderr
    assert max(map(float, errors)) < 0.25
    assert "astra FDK_CUDA (1 call)" in done.stderr
