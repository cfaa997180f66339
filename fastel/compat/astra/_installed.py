"""fastel's algorithms and projections on the data and the projectors of an installed ASTRA."""

from __future__ import annotations

from collections.abc import Mapping
from types import ModuleType

from fastel._checks import Array
from fastel.compat.astra._calls import ALGORITHMS, Calls, read_algorithm
from fastel.compat.astra._config import Entries, ProjGeom, VolGeom, read_geometry, warn_once
from fastel.compat.astra._data import Lookup
from fastel.compat.astra._method import Algorithm
from fastel.compat.astra._projectors import ProjectorModel, Projectors, read_model
from fastel.compat.astra._registry import Registry
from fastel.compat.astra.log import AstraError, NotSupported


class Installed(Lookup):
    """Looks ids up in ASTRA. ``configs`` holds those of the projectors made during the swap."""

    Error, names, warn_of_cuda = AstraError, tuple(ALGORITHMS), staticmethod(warn_once)

    def __init__(self, astra: ModuleType, configs: Mapping[int, Entries]) -> None:
        self._data, self._configs = {2: astra.data2d, 3: astra.data3d}, configs
        self.models: dict[int, ProjectorModel] = {}
        self.calls = Calls(self)
        self.algorithms: Registry[Algorithm] = Registry("algorithm", public=False)
        self.spare = Projectors("projector", public=False)
        """The CUDA projectors that an ASTRA built without CUDA cannot make."""

    def array(self, number: int, ndim: int) -> Array:
        return self._data[ndim].get_shared(number)

    def geometry(self, number: int, ndim: int) -> VolGeom | ProjGeom:
        return read_geometry(self._data[ndim].get_geometry(number))

    def model(self, number: int) -> ProjectorModel:
        if (config := self._configs.get(number)) is None:
            raise AstraError("its projector was not made while fastel was swapped in")
        if config["type"] == "sparse_matrix":
            raise AstraError("its projector is a stored matrix")
        if number not in self.models:
            self.models[number] = read_model(config)
        return self.models[number]

    def algorithm(self, config: Entries) -> Algorithm:
        return read_algorithm(config, self)

    def add_spare(self, config: Entries) -> int:
        return self.spare.add(read_model(config))

    @staticmethod
    def reason(error: Exception) -> str:
        """Why something was refused, for the report."""
        return f"fastel lacks {error.subject}" if isinstance(error, NotSupported) else str(error)
