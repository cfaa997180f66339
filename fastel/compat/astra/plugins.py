"""The two plugins that come with ASTRA, on fastel's algorithms of the same names."""

from __future__ import annotations

from fastel.compat.astra import plugin
from fastel.compat.astra._calls import read_algorithm
from fastel.compat.astra._config import Config, Entries
from fastel.compat.astra._data import OWN
from fastel.compat.astra._method import Algorithm

_IDS = ("ProjectorId", "ProjectionDataId", "ReconstructionDataId")


def _algorithm(name: str, cfg: Entries, **options: float | None) -> Algorithm:
    config = Config(str(cfg["type"]), cfg)
    ids = {key: config.id(key) for key in _IDS}
    if len(OWN.model(ids["ProjectorId"]).volume.shape) == 3:
        name += "3D_CUDA"
    given = {key: value for key, value in options.items() if value is not None}
    return read_algorithm({"type": name, "options": given, **ids}, OWN)


class SIRTPlugin(plugin.base):
    """SIRT, with the options Relaxation, MinConstraint and MaxConstraint."""

    astra_name = "SIRT-PLUGIN"

    def initialize(
        self,
        cfg: Entries,
        Relaxation: float = 1,
        MinConstraint: float | None = None,
        MaxConstraint: float | None = None,
    ) -> None:
        bounds = {"MinConstraint": MinConstraint, "MaxConstraint": MaxConstraint}
        self._sirt = _algorithm("SIRT", cfg, Relaxation=Relaxation, **bounds)

    def run(self, its: int) -> None:
        if its > 0:
            self._sirt.run(its)


class CGLSPlugin(plugin.base):
    """CGLS. Each run starts afresh from the present image."""

    astra_name = "CGLS-PLUGIN"

    def initialize(self, cfg: Entries) -> None:
        self._cfg = cfg
        _algorithm("CGLS", cfg)  # to refuse a bad configuration now

    def run(self, its: int) -> None:
        cgls = _algorithm("CGLS", self._cfg)
        cgls.cuda = True  # that form takes the present image into account
        cgls.run(its)
