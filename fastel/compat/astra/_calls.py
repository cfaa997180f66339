"""The algorithms by name, and computations that are set up, run and freed in one call."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastel._checks import Array
from fastel.compat import _usage
from fastel.compat.astra import _fbp
from fastel.compat.astra._config import Config, Entries, ProjGeom, VolGeom, warn_once
from fastel.compat.astra._data import DATA, OWN, Lookup, shared
from fastel.compat.astra._fbp import Fbp
from fastel.compat.astra._iterative import Art, Backward, Cgls, Em, Forward, Sart, Sirt
from fastel.compat.astra._method import Algorithm
from fastel.compat.astra._projectors import ProjectorModel, cuda_model
from fastel.compat.astra.log import AstraError, NotSupported

_EVERYWHERE = {"FP": Forward, "BP": Backward, "SIRT": Sirt, "CGLS": Cgls}
_IN_2D = {**_EVERYWHERE, "FBP": Fbp, "SART": Sart}
ALGORITHMS: dict[str, type[Algorithm]] = {
    **_IN_2D,
    "ART": Art,
    **{f"{name}_CUDA": method for name, method in _IN_2D.items()},
    "EM_CUDA": Em,
    **{f"{name}3D_CUDA": method for name, method in _EVERYWHERE.items()},
    "FDK_CUDA": Fbp,
}


def read_algorithm(entries: Entries, store: Lookup) -> Algorithm:
    """The algorithm that a configuration describes."""
    config = Config("the algorithm", entries)
    name = config.owner = str(config.field("type"))
    if name not in ALGORITHMS:
        raise NotSupported(f"The algorithm {name!r}", f"use one of {', '.join(ALGORITHMS)}")
    method = ALGORITHMS[name](config, store)
    if method.cuda:
        warn_once()
    return method


@contextlib.contextmanager
def temporary(data: ArrayLike, geometry: VolGeom | ProjGeom) -> Iterator[int]:
    """For a block: an id as it is, or a short-lived one for an array."""
    objects, values = DATA[len(geometry.shape)], np.asarray(data)
    number = objects.filled(geometry, values) if values.ndim else int(values)
    try:
        yield number
    finally:
        if values.ndim:
            objects.delete(number)


def compute(
    config: Entries,
    scan: ProjGeom,
    volume: VolGeom,
    data: ArrayLike,
    with_values: bool,
    iterations: int = 1,
) -> int | tuple[int, Array]:
    """Run an algorithm from ``data`` into a new object."""
    objects = DATA[len(volume.shape)]
    ends: list[tuple[str, VolGeom | ProjGeom]] = [
        ("ProjectionDataId", scan),
        ("ReconstructionDataId", volume),
    ]
    if config["type"] in ("FP", "FP_CUDA", "FP3D_CUDA"):
        ends = [("VolumeDataId", volume), ends[0]]
    (source, given), (target, wanted) = ends
    with temporary(data, given) as number:
        result = objects.filled(wanted, 1.0 if config["type"] == "EM_CUDA" else 0.0)
        try:
            read_algorithm(config | {source: number, target: result}, OWN).run(iterations)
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


MODE_ADD, MODE_SET = 0, 1

Tensor = TypeVar("Tensor")
"""An array of NumPy, or of any library that knows DLPack."""


def _check(mode: int, t: str) -> None:
    if mode not in (MODE_ADD, MODE_SET):
        raise AstraError(f"mode must be {MODE_ADD} to add or {MODE_SET} to set, not {mode!r}")
    if t not in ("FP", "BP"):
        raise AstraError(f"The operation must be 'FP' or 'BP', not {t!r}")


def _apply(model: ProjectorModel, image: Array, data: Array, mode: int, t: str) -> None:
    """Project ``image`` into ``data``, or the other way."""
    out = data if t == "FP" else image
    if out.dtype.kind != "f" or not out.flags.writeable:
        raise ValueError("The output must be a writable array of floats")
    result = model.forward(image) if t == "FP" else model.adjoint(data)
    if mode == MODE_ADD:
        out += result
    else:
        out[...] = result
    _usage.record(f"astra {t}3D" if image.ndim == 3 else f"astra {t}")


class Calls:
    """The functions of ``astra.experimental``, and the projector modules' two direct ones."""

    def __init__(self, store: Lookup) -> None:
        self._store = store

    def direct_FPBP3D(
        self, projector_id: int, vol: object, proj: object, mode: int, t: str
    ) -> None:
        """Add (``mode`` 0) or write (1) a projection (``t`` "FP") or a back-projection ("BP")."""
        _check(mode, t)
        model = self._store.model(projector_id)
        _apply(model, shared(vol, model.volume), shared(proj, model.scan), mode, t)

    def direct_FPBP2D(self, projector_id: int, vol: object, proj: object, t: str) -> None:
        """Write a projection (``t`` "FP") or a back-projection ("BP")."""
        self.direct_FPBP3D(projector_id, vol, proj, MODE_SET, t)

    def direct_FP3D(self, projector_id: int, vol: object, proj: object) -> None:
        """Project ``vol`` into ``proj``."""
        self.direct_FPBP3D(projector_id, vol, proj, MODE_SET, "FP")

    def direct_BP3D(self, projector_id: int, vol: object, proj: object) -> None:
        """Back-project ``proj`` into ``vol``."""
        self.direct_FPBP3D(projector_id, vol, proj, MODE_SET, "BP")

    direct_FP2D, direct_BP2D = direct_FP3D, direct_BP3D

    def direct_FP(self, projector_id: int, volume: object, *, out: Tensor) -> Tensor:
        """Project ``volume`` into ``out``, and return that."""
        self.direct_FP3D(projector_id, volume, out)
        return out

    def direct_BP(self, projector_id: int, projection: object, *, out: Tensor) -> Tensor:
        """Back-project ``projection`` into ``out``, and return that."""
        self.direct_BP3D(projector_id, out, projection)
        return out

    def _pair(
        self, projector_id: int, vol_id: int, proj_id: int
    ) -> tuple[ProjectorModel, Array, Array]:
        """The model between two 3D data objects, and their values."""
        store = self._store
        known = store.model(projector_id)
        volume, scan = store.geometry(vol_id, 3), store.geometry(proj_id, 3)
        if not (isinstance(volume, VolGeom) and isinstance(scan, ProjGeom)):
            raise AstraError(f"{vol_id} must be the id of -vol data, and {proj_id} of -sino data")
        model = cuda_model(scan, volume, known.sampling, known)
        return model, store.array(vol_id, 3), store.array(proj_id, 3)

    def do_composite(
        self, projector_id: int, vol_ids: Sequence[int], proj_ids: Sequence[int], mode: int, t: str
    ) -> None:
        """As `direct_FPBP3D`, between every volume and every projection, each in its geometry."""
        _check(mode, t)
        pairs = [(vol_id, proj_id) for vol_id in vol_ids for proj_id in proj_ids]
        jobs, written = [self._pair(projector_id, *pair) for pair in pairs], set[int]()
        for vol_id, proj_id in pairs:
            target = proj_id if t == "FP" else vol_id
            _apply(*jobs.pop(0), MODE_ADD if target in written else mode, t)
            written.add(target)

    def do_composite_FP(
        self, projector_id: int, vol_ids: Sequence[int], proj_ids: Sequence[int]
    ) -> None:
        """Write the sum of the volumes' projections into each projection."""
        self.do_composite(projector_id, vol_ids, proj_ids, MODE_SET, "FP")

    def do_composite_BP(
        self, projector_id: int, vol_ids: Sequence[int], proj_ids: Sequence[int]
    ) -> None:
        """Write the sum of the back-projections into each volume."""
        self.do_composite(projector_id, vol_ids, proj_ids, MODE_SET, "BP")

    def accumulate_FP(self, projector_id: int, vol_id: int, proj_id: int) -> None:
        """Add a volume's projection to a data object."""
        self.do_composite(projector_id, [vol_id], [proj_id], MODE_ADD, "FP")

    def accumulate_BP(self, projector_id: int, vol_id: int, proj_id: int) -> None:
        """Add a back-projection to a volume."""
        self.do_composite(projector_id, [vol_id], [proj_id], MODE_ADD, "BP")

    def accumulate_FDK(self, projector_id: int, vol_id: int, proj_id: int) -> None:
        """Add the FDK of a full turn, with the plain ramp filter, to a volume."""
        model, image, data = self._pair(projector_id, vol_id, proj_id)
        image += _fbp.plain_fdk(model, data)
        _usage.record("astra FDK")
