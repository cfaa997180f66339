"""The data and the projectors of an installed ASTRA, as fastel's algorithms see them."""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from fastel._checks import Array
from fastel.compat.astra._config import Entries
from fastel.compat.astra._geometries import Scan, Volume, read_geometry
from fastel.compat.astra._models import Model
from fastel.compat.astra._projectors import read_model
from fastel.compat.astra._store import Store
from fastel.compat.astra.log import AstraError

# The steps along rays that ASTRA takes while fastel reads its dictionaries and starts a kernel, and
# while fastel checks a pixel and copies it into its own layout.
_STEPS_TO_START, _STEPS_PER_PIXEL = 2**14, 0.75
_CONTAINERS = (dict, list, np.ndarray)


def snapshot(entries: Entries) -> Entries:
    """A copy that is safe from the script's later changes, far sooner than ``deepcopy``."""
    copy = dict(entries)
    for key, value in copy.items():
        if isinstance(value, _CONTAINERS):
            copy[key] = snapshot(value) if isinstance(value, dict) else value.copy()
    return copy


@dataclass
class Projector:
    """A projector that was made during the swap. Its model is made at first use."""

    config: Entries
    model: Model | None = None


class Installed(Store):
    """Looks ids up in ASTRA."""

    def __init__(self, astra: ModuleType) -> None:
        self._data = {2: astra.data2d, 3: astra.data3d}
        self.projectors: dict[int, Projector] = {}

    def array(self, number: int, ndim: int) -> Array:
        return self._data[ndim].get_shared(number)

    def geometry(self, number: int, ndim: int) -> Volume | Scan:
        return read_geometry(self._data[ndim].get_geometry(number))

    def model(self, number: int) -> Model:
        if (projector := self.projectors.get(number)) is None:
            raise AstraError("its projector was not made while fastel was swapped in")
        if projector.config["type"] == "sparse_matrix":
            raise AstraError("its projector is a stored matrix")
        projector.model = projector.model or read_model(projector.config)
        return projector.model

    def is_tiny(self, number: int, algorithm: str = "", iterations: float = 1) -> bool:
        """Whether ASTRA's CPU would finish a run with this projector before fastel."""
        try:
            config = self.projectors[number].config
            scan, volume = config["ProjectionGeometry"], config["VolumeGeometry"]
            rows, columns = volume["GridRowCount"], volume["GridColCount"]
            rays = 1 if algorithm == "ART" else scan["DetectorCount"]  # in one iteration
            if algorithm not in ("ART", "SART"):
                rays = rays * len(scan["Vectors" if "Vectors" in scan else "ProjectionAngles"])
            steps = max(rows, columns) * rays * iterations
            overhead = _STEPS_TO_START + _STEPS_PER_PIXEL * rows * columns
            return bool(steps < overhead and config["type"][:4] != "cuda")
        except (KeyError, TypeError):  # not known, 3D, or written in some form that we do not read
            return False
