"""ASTRA's log, plugins and self-tests, against ASTRA's own where it is installed."""

import copy

import numpy as np
import pytest

import fastel.compat.astra as ours
from fastel.compat.astra import _registry, log


@pytest.fixture(autouse=True)
def _no_plugin_outlives_its_test():
    yield
    _registry.PLUGINS.clear()


def run(astra, name, options, runs=(3, 2)):
    grid = astra.create_vol_geom(20, 24)
    scan = astra.create_proj_geom("parallel", 1.0, 31, np.linspace(0.1, 3, 15))
    projector = astra.create_projector("linear", scan, grid)
    image = np.random.default_rng(0).random((20, 24))
    config = astra.astra_dict(name) | {"ProjectorId": projector, "option": options}
    config["ProjectionDataId"] = astra.create_sino(image, projector)[0]
    config["ReconstructionDataId"] = result = astra.data2d.create("-vol", grid, 0.3)
    algorithm = astra.algorithm.create(config)
    for iterations in runs:
        astra.algorithm.run(algorithm, iterations)
    found = astra.data2d.get(result), astra.algorithm.get_plugin_object(algorithm)
    astra.clear()
    return found


@pytest.mark.parametrize(
    ("name", "options"), [("SIRT", {"Relaxation": 1.5, "MaxConstraint": 0.6}), ("CGLS", {})]
)
def test_the_supplied_plugins_give_astras_images(name, options):
    images = []
    for astra in (ours, pytest.importorskip("astra")):
        astra.plugin.register(getattr(astra.plugins, f"{name}Plugin"))
        images.append(run(astra, f"{name}-PLUGIN", options)[0])
    np.testing.assert_allclose(*images, atol=1e-3)


@pytest.mark.parametrize("library", ["fastel.compat.astra", "astra"])
def test_a_scripts_own_plugin(library):
    astra = pytest.importorskip(library)

    class Fill(astra.plugin.ReconstructionAlgorithm2D):
        """Adds a step in each iteration."""

        astra_name = "FILL"

        def initialize(self, cfg, Step, Sign=1):
            self.step, self.given = Step * Sign, cfg["options"]

        def run(self, its):
            self.v += its * self.step

    astra.plugin.register(Fill)
    assert astra.plugin.get_registered()["FILL"] is Fill
    assert astra.plugin.get_help("FILL") == Fill.__doc__
    image, plugin = run(astra, "FILL", {"Step": 2})
    np.testing.assert_allclose(image, 10.3, rtol=1e-6)
    assert (plugin.given, plugin.pg["DetectorCount"]) == ({"Step": 2}, 31)
    assert plugin.vg["GridColCount"] == 24
    with pytest.raises(astra.log.AstraError, match="issing"):
        run(astra, "FILL", {})


def test_the_log_goes_where_it_is_told(tmp_path, capsys):
    before = copy.copy(log._screen), copy.copy(log._file)
    try:
        log.debug("unseen"), log.info("first")
        log.setOutputScreen(log.STDOUT, log.WARN)
        log.setOutputFile(str(tmp_path / "log"), log.DEBUG)
        log.setFormatFile("%l|%m|%f")
        log.debug("100%m"), log.warn("both")
        log.disableFile(), log.error("screen")
        log.disable(), log.error("nowhere")
    finally:
        vars(log._screen).update(vars(before[0])), vars(log._file).update(vars(before[1]))
    assert capsys.readouterr() == ("Warning: both\nError: screen\n", "Info: first\n")
    lines = [f"{start}|test_astra_plugins.py" for start in ("Debug|100%m", "Warning|both")]
    assert (tmp_path / "log").read_text().splitlines() == lines


@pytest.mark.filterwarnings("ignore:ASTRA's CUDA")
def test_the_self_tests_pass_and_can_fail(capsys, monkeypatch):
    ours.test(), ours.test_CUDA()
    assert capsys.readouterr().out.count("... Ok") == 4
    monkeypatch.setattr(ours.data2d, "get", lambda number: np.zeros(1))
    with pytest.raises(log.AstraError, match="self-test"):
        ours.test_noCUDA()
