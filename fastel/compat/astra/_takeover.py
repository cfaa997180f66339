"""Running an installed ASTRA's algorithms and projections on fastel.

ASTRA keeps its data, projectors and everything else, and only the calls that compute are rerouted.
So whatever fastel lacks still works, in the same script and on the same objects.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import TypeAlias

import numpy as np

from fastel._checks import Array
from fastel.compat import _usage
from fastel.compat._swaps import Swaps
from fastel.compat.astra._calls import ALGORITHMS, Calls, read_algorithm
from fastel.compat.astra._config import Entries, ProjGeom, VolGeom, read_geometry, warn_once
from fastel.compat.astra._data import Lookup
from fastel.compat.astra._method import Algorithm
from fastel.compat.astra._projectors import ProjectorModel, Projectors, read_model
from fastel.compat.astra._registry import Ids, Registry, listed
from fastel.compat.astra.log import AstraError, NotSupported

_Function: TypeAlias = Callable[..., object]

_DIRECT = ("direct_FP", "direct_BP")
_EXPERIMENTAL = [name for name in vars(Calls) if name[0] != "_" and name not in _DIRECT]
_TINY, _GPU = "the job is too small to gain", "it has a GPU"


def _reason(error: Exception) -> str:
    return f"fastel lacks {error.subject}" if isinstance(error, NotSupported) else str(error)


class Takeover:
    """Stands between a script and ASTRA. A replacement takes the function it replaces first."""

    def __init__(self, astra: ModuleType, swaps: Swaps) -> None:
        self._astra, self._swaps, self._store = astra, swaps, Installed(astra)
        self._error = getattr(astra.log, "AstraError", RuntimeError)  # older releases have none
        self._refusals = (AstraError, self._error, ValueError, TypeError)
        self._has_gpu: Callable[[], bool] = functools.cache(astra.astra.use_cuda)
        self._calls = Calls(self._store)
        self._algorithms: Registry[Algorithm] = Registry("algorithm", public=False)
        # Algorithms that ASTRA has made since they may be tiny, and those of them yet to run.
        self._small: dict[int, Entries] = {}
        self._undecided: set[int] = set()
        # The CUDA projectors that an ASTRA built without CUDA cannot make.
        self._spare = Projectors("projector", public=False)

    def start(self) -> None:
        astra, swap = self._astra, self._swap
        for module, is_3d in ((astra.projector, False), (astra.projector3d, True)):
            swap(module, "create", self._create_projector)
            swap(module, "clear", self._clear_projectors, is_3d)
            for name in ("projection_geometry", "volume_geometry", "is_cuda"):
                swap(module, name, self._describe, is_3d, name)
            for name in _DIRECT:
                swap(module, name, self._call, name)
        experimental = importlib.import_module("astra.experimental")
        for name in _EXPERIMENTAL:
            swap(experimental, name, self._call, name)
        swap(astra.algorithm, "create", self._create)
        swap(astra.algorithm, "run", self._run)
        swap(astra.algorithm, "get_res_norm", self._residual_norm)
        swap(astra.algorithm, "clear", self._clear)
        for module in (astra.projector, astra.projector3d, astra.algorithm, astra.astra):
            swap(module, "delete", self._delete)
        for module in (astra, astra.astra):
            swap(module, "use_cuda", self._use_cuda)

    def _swap(self, module: ModuleType, name: str, replacement: _Function, *bound: object) -> None:
        if (original := getattr(module, name, None)) is not None:  # older releases lack some
            swapped = functools.partial(replacement, original, *bound)
            self._swaps.set(module, name, functools.update_wrapper(swapped, original))

    def _leave(self, name: str, reason: str, needs_gpu: bool = False) -> None:
        """Note what goes to ASTRA, unless ASTRA would give zeros or crash for want of a GPU."""
        if needs_gpu and not self._has_gpu():
            raise self._error(f"fastel cannot run {name}, nor ASTRA without a GPU: {reason}")
        _usage.note(f"left {name} to ASTRA: {reason}")

    def _use_cuda(self, use_cuda: Callable[[], bool]) -> bool:
        return _usage.use_cuda or use_cuda()

    def _create_projector(self, create: Callable[[Entries], int], config: Entries) -> int:
        if config.get("type") in ("cuda", "cuda3d") and not self._astra.has_feature("cuda"):
            number = self._spare.add(read_model(config))
        else:
            number = create(config)
        self._store.projectors[number] = InstalledProjector(snapshot(config))
        return number

    def _describe(self, describe: _Function, is_3d: bool, name: str, i: int) -> object:
        if i in self._spare.objects and (self._spare[i].kind == "cuda3d") == is_3d:
            return getattr(self._spare, name)(i)
        return describe(i)

    def _call(
        self, original: _Function, name: str, projector_id: int, *args: object, **kwargs: object
    ) -> object:
        if reason := self._obstacle(projector_id):
            known = self._store.projectors.get(projector_id)
            self._leave(name, reason, known is not None and known.config["type"].startswith("cuda"))
            return original(projector_id, *args, **kwargs)
        try:
            return getattr(self._calls, name)(projector_id, *args, **kwargs)
        except AstraError as error:
            raise self._error(str(error)) from None

    def _obstacle(self, projector_id: int) -> str | None:
        """Why a direct call is not for fastel, if it is not."""
        if self._store.is_tiny(projector_id):
            return _TINY
        try:
            if self._store.model(projector_id).cuda:
                if self._has_gpu():
                    return _GPU
                warn_once()
        except self._refusals as error:
            return _reason(error)
        return None

    def _create(self, create: Callable[[Entries], int], config: Entries) -> int:
        name = str(config.get("type"))
        cuda = name.endswith("_CUDA")
        if not cuda and self._store.is_tiny(config.get("ProjectorId", 0), name):
            with contextlib.suppress(self._error):  # fastel may yet take it
                self._small[number := create(config)] = snapshot(config)
                self._undecided.add(number)
                return number
        try:
            if cuda and self._has_gpu():
                raise AstraError(_GPU)
            return self._algorithms.add(read_algorithm(config, self._store))
        except self._refusals as error:
            reason = _reason(error)
        self._leave(name, reason, needs_gpu=cuda and name in ALGORITHMS)
        # If the configuration is at fault, ASTRA raises the error that the script expects.
        return create(config)

    def _run(self, run: _Function, i: int, iterations: int = 1) -> None:
        if i in self._undecided:  # whoever makes the first run has the state for the next
            self._undecided.remove(i)
            config = self._small[i]
            if self._store.is_tiny(config["ProjectorId"], config["type"], iterations):
                self._leave(config["type"], _TINY)
            else:
                try:
                    self._algorithms.objects[i] = read_algorithm(config, self._store)
                except self._refusals as error:
                    self._leave(config["type"], _reason(error))
        if i in self._algorithms.objects:
            self._algorithms[i].run(iterations)
        else:
            run(i, iterations)

    def _residual_norm(self, norm: Callable[[int], float], i: int) -> float:
        if i in self._algorithms.objects:
            return self._algorithms[i].residual_norm()
        if i in self._small:
            with contextlib.suppress(*self._refusals):
                return read_algorithm(self._small[i], self._store).residual_norm()
        return norm(i)

    def _delete(self, delete: _Function, ids: Ids) -> None:
        """Ids are unique among all kinds of object."""
        for number in (numbers := listed(ids)):
            self._algorithms.objects.pop(number, None)
            self._small.pop(number, None)
            self._undecided.discard(number)
            self._spare.objects.pop(number, None)
            self._store.projectors.pop(number, None)
        delete(numbers)

    def _clear(self, clear: _Function) -> None:
        for held in (self._algorithms, self._small, self._undecided):
            held.clear()
        clear()

    def _clear_projectors(self, clear: _Function, is_3d: bool) -> None:
        for number, projector in list(self._store.projectors.items()):
            if (projector.config["type"] == "cuda3d") == is_3d:
                self._spare.delete(number)
                del self._store.projectors[number]
        clear()


# The data and the projectors of an installed ASTRA, as fastel's algorithms see them.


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
class InstalledProjector:
    """A projector that was made during the swap. Its model is made at first use."""

    config: Entries
    model: ProjectorModel | None = None


class Installed(Lookup):
    """Looks ids up in ASTRA."""

    def __init__(self, astra: ModuleType) -> None:
        self._data = {2: astra.data2d, 3: astra.data3d}
        self.projectors: dict[int, InstalledProjector] = {}

    def array(self, number: int, ndim: int) -> Array:
        return self._data[ndim].get_shared(number)

    def geometry(self, number: int, ndim: int) -> VolGeom | ProjGeom:
        return read_geometry(self._data[ndim].get_geometry(number))

    def model(self, number: int) -> ProjectorModel:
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
