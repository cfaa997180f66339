"""An algorithm made, run and freed in one call."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fastel._checks import Array
from fastel.compat.astra._algorithms import read_method
from fastel.compat.astra._config import Entries
from fastel.compat.astra._data import DATA
from fastel.compat.astra._geometries import Scan, Volume
from fastel.compat.astra._store import OWN


class Temporary:
    """For a block: an id as it is, or a short-lived one for an array."""

    def __init__(self, data: ArrayLike, geometry: Volume | Scan) -> None:
        self._objects, values = DATA[len(geometry.shape)], np.asarray(data)
        self._own = values.ndim > 0
        self._number = self._objects.filled(geometry, values) if self._own else int(values)

    def __enter__(self) -> int:
        return self._number

    def __exit__(self, *_: object) -> None:
        if self._own:
            self._objects.delete(self._number)


def compute(
    config: Entries,
    scan: Scan,
    volume: Volume,
    data: ArrayLike,
    with_values: bool,
    iterations: int = 1,
) -> int | tuple[int, Array]:
    """Run an algorithm from ``data`` into a new object."""
    objects = DATA[len(volume.shape)]
    ends: list[tuple[str, Volume | Scan]] = [
        ("ProjectionDataId", scan),
        ("ReconstructionDataId", volume),
    ]
    if config["type"] in ("FP", "FP_CUDA", "FP3D_CUDA"):
        ends = [("VolumeDataId", volume), ends[0]]
    (source, given), (target, wanted) = ends
    with Temporary(data, given) as number:
        result = objects.filled(wanted, 1.0 if config["type"] == "EM_CUDA" else 0.0)
        try:
            read_method(config | {source: number, target: result}, OWN).run(iterations)
        except BaseException:
            objects.delete(result)
            raise
    return objects.result(result, with_values)


def with_projector(
    config: Entries, proj_id: int, data: ArrayLike, with_values: bool, iterations: int = 1
) -> int | tuple[int, Array]:
    """`compute` in a projector's geometries."""
    model, config = OWN.model(proj_id), config | {"ProjectorId": proj_id}
    return compute(config, model.scan, model.volume, data, with_values, iterations)
