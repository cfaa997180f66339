"""Running an installed ASTRA's algorithms and projections on fastel.

ASTRA keeps its data, projectors and everything else, and only the calls that compute are rerouted.
So whatever fastel lacks still works, in the same script and on the same objects. Numba is not
imported until the first call that fastel takes.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from fastel.compat import _ledger, _usage
from fastel.compat._swaps import Swaps

if TYPE_CHECKING:
    from fastel.compat.astra._config import Entries
    from fastel.compat.astra._installed import Installed

_Function: TypeAlias = Callable[..., object]

_DIRECT = ("direct_FP", "direct_BP")
EXPERIMENTAL = (
    *(f"direct_{name}{ndim}D" for name in ("FP", "BP", "FPBP") for ndim in (2, 3)),
    *("do_composite", "do_composite_FP", "do_composite_BP"),
    *("accumulate_FP", "accumulate_BP", "accumulate_FDK"),
)
_TINY, _GPU = "the job is too small to gain", "it has a GPU"
_CONTAINERS = (dict, list, np.ndarray)


class _Cost(NamedTuple):
    """Of an algorithm on the CPU."""

    passes: float  # along each of an iteration's rays
    compiling: float  # seconds
    iterates: bool = True
    remembers: bool = False  # whether one run leaves a state for the next


COSTS = {
    **dict.fromkeys(("FP", "BP", "FBP"), _Cost(1, 4, iterates=False)),
    "SIRT": _Cost(2, 6),
    "CGLS": _Cost(2, 6, remembers=True),
    "SART": _Cost(2.5, 8, remembers=True),
    "ART": _Cost(5, 5, remembers=True),
}
STEP_SECONDS = {"line": 6e-9, "linear": 6e-9, "line_fanflat": 6e-9}
"""ASTRA's time for one step along a ray, by projector."""
STEP_SECONDS |= {"strip": 14e-9, "strip_fanflat": 18e-9}
# The steps that ASTRA takes while fastel reads its dictionaries and starts a kernel, and while
# fastel checks a pixel and copies it into its own layout.
_STEPS_TO_START, _STEPS_PER_PIXEL = 2**14, 0.75


def job(algorithm: str, projector: str) -> str:
    """The kind of a call, as the ledger knows it."""
    return f"astra {algorithm} {projector}"


def _snapshot(entries: Entries) -> Entries:
    """A copy that is safe from the script's later changes, far sooner than ``deepcopy``."""
    copy = dict(entries)
    for key, value in copy.items():
        if isinstance(value, _CONTAINERS):
            copy[key] = _snapshot(value) if isinstance(value, dict) else value.copy()
    return copy


class _Size(NamedTuple):
    """Of a projector on the CPU."""

    kind: str
    rows: int
    columns: int
    bins: int
    views: int

    @classmethod
    def of(cls, config: Entries) -> _Size | None:
        try:
            scan, volume = config["ProjectionGeometry"], config["VolumeGeometry"]
            views = len(scan["Vectors" if "Vectors" in scan else "ProjectionAngles"])
            sides = volume["GridRowCount"], volume["GridColCount"], scan["DetectorCount"]
            size = cls(config["type"], int(sides[0]), int(sides[1]), int(sides[2]), views)
        except (KeyError, TypeError, ValueError):  # 3D, or in some form that we do not read
            return None
        return None if size.kind.startswith("cuda") else size

    def steps(self, algorithm: str, iterations: float) -> float:
        rays = {"ART": 1, "SART": self.bins}.get(algorithm, self.bins * self.views)
        return max(self.rows, self.columns) * rays * iterations

    def is_tiny(self, algorithm: str, iterations: float = 1) -> bool:
        """Whether ASTRA would finish before fastel, even if that had started."""
        overhead = _STEPS_TO_START + _STEPS_PER_PIXEL * self.rows * self.columns
        return self.steps(algorithm, iterations) < overhead

    def obstacle(self, algorithm: str, iterations: float = 1) -> str | None:
        """Why a run is better left to ASTRA, if it is."""
        if self.is_tiny(algorithm, iterations):
            return _TINY
        if not _usage.thrifty:
            return None
        if self.kind not in STEP_SECONDS:
            return f"fastel lacks the projector type {self.kind!r}"
        cost = COSTS[algorithm]
        steps = cost.passes * self.steps(algorithm, iterations if cost.iterates else 1)
        seconds = steps * STEP_SECONDS[self.kind]
        taken = _ledger.takes(job(algorithm, self.kind), seconds, cost.compiling)
        return None if taken else _ledger.TOO_SHORT


class Takeover:
    """Stands between a script and ASTRA. A replacement takes the function it replaces first."""

    def __init__(self, astra: ModuleType, swaps: Swaps) -> None:
        self._astra, self._swaps = astra, swaps
        self._error = getattr(astra.log, "AstraError", RuntimeError)  # older releases have none
        self._has_gpu: Callable[[], bool] = functools.cache(astra.astra.use_cuda)
        self._configs: dict[int, Entries] = {}  # of the projectors
        self._sizes: dict[int, _Size | None] = {}
        # Algorithms that ASTRA has made since it may keep them, and those still open to fastel.
        self._kept: dict[int, Entries] = {}
        self._undecided: dict[int, _Size] = {}
        self._started: Installed | None = None

    @property
    def _fastel(self) -> Installed:
        if self._started is None:
            from fastel.compat.astra._installed import Installed

            self._started = Installed(self._astra, self._configs)
        return self._started

    @property
    def _refusals(self) -> tuple[type[Exception], ...]:
        return self._fastel.Error, self._error, ValueError, TypeError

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
        for name in EXPERIMENTAL:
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
            number = self._fastel.add_spare(config)
        else:
            number = create(config)
        self._configs[number], self._sizes[number] = _snapshot(config), _Size.of(config)
        return number

    def _describe(self, describe: _Function, is_3d: bool, name: str, i: int) -> object:
        spare = self._started and self._started.spare
        if spare and i in spare.objects and (spare[i].kind == "cuda3d") == is_3d:
            return getattr(spare, name)(i)
        return describe(i)

    def _call(
        self, original: _Function, name: str, projector_id: int, *args: object, **kwargs: object
    ) -> object:
        size, algorithm = self._sizes.get(projector_id), "FP" if "FP" in name else "BP"
        cuda = self._configs.get(projector_id, {}).get("type", "").startswith("cuda")
        if reason := (size and size.obstacle(algorithm)) or self._refusal(projector_id, cuda):
            self._leave(name, reason, cuda)
            return original(projector_id, *args, **kwargs)
        try:
            result = getattr(self._fastel.calls, name)(projector_id, *args, **kwargs)
        except self._fastel.Error as error:
            raise self._error(str(error)) from None
        if size:
            _ledger.served(job(algorithm, size.kind))
        return result

    def _refusal(self, projector_id: int, cuda: bool) -> str | None:
        """Why a direct call is not for fastel, if it is not."""
        if cuda and self._has_gpu():
            return _GPU
        try:
            self._fastel.model(projector_id)
        except self._refusals as error:
            return self._fastel.reason(error)
        if cuda:
            self._fastel.warn_of_cuda()
        return None

    def _create(self, create: Callable[[Entries], int], config: Entries) -> int:
        name = str(config.get("type"))
        cuda, size = name.endswith("_CUDA"), self._sizes.get(config.get("ProjectorId", 0))
        if size and name in COSTS and (_usage.thrifty or size.is_tiny(name)):
            with contextlib.suppress(self._error):  # fastel may yet take it
                self._kept[number := create(config)] = _snapshot(config)
                self._undecided[number] = size
                return number
        if cuda and self._has_gpu():
            self._leave(name, _GPU)
        elif _usage.thrifty and not cuda and name not in COSTS:
            self._leave(name, f"fastel lacks the algorithm {name!r}")
        else:
            try:
                return self._fastel.algorithms.add(self._fastel.algorithm(config))
            except self._refusals as error:
                reason = self._fastel.reason(error)
            self._leave(name, reason, needs_gpu=cuda and name in self._fastel.names)
        # If the configuration is at fault, ASTRA raises the error that the script expects.
        return create(config)

    def _run(self, run: _Function, i: int, iterations: int = 1) -> None:
        if size := self._undecided.get(i):
            name = self._kept[i]["type"]
            reason = size.obstacle(name, iterations)
            if reason != _ledger.TOO_SHORT or COSTS[name].remembers:
                del self._undecided[i]  # whoever makes this run has the state for the next
            if reason is None:
                try:
                    self._fastel.algorithms.objects[i] = self._fastel.algorithm(self._kept[i])
                except self._refusals as error:
                    reason = self._fastel.reason(error)
            if reason:
                self._leave(name, reason)
        if self._started and i in self._started.algorithms.objects:
            self._started.algorithms[i].run(iterations)
            if size:
                _ledger.served(job(name, size.kind))
        else:
            run(i, iterations)

    def _residual_norm(self, norm: Callable[[int], float], i: int) -> float:
        if self._started and i in self._started.algorithms.objects:
            return self._started.algorithms[i].residual_norm()
        if i in self._kept:
            if _usage.thrifty:
                with contextlib.suppress(self._error):
                    return norm(i)
            with contextlib.suppress(*self._refusals):
                return self._fastel.algorithm(self._kept[i]).residual_norm()
        return norm(i)

    def _forget(self, numbers: Iterable[int]) -> None:
        """Ids are unique among all kinds of object."""
        tables: list[dict[int, Any]] = [self._kept, self._undecided, self._configs, self._sizes]
        if own := self._started:
            tables += own.algorithms.objects, own.spare.objects, own.models
        for number in numbers:
            for table in tables:
                table.pop(number, None)

    def _delete(self, delete: _Function, ids: int | Iterable[int]) -> None:
        numbers = [ids] if isinstance(ids, int) or not isinstance(ids, Iterable) else list(ids)
        self._forget(numbers)
        delete(numbers)

    def _clear(self, clear: _Function) -> None:
        self._forget([*self._kept, *(self._started.algorithms.objects if self._started else ())])
        clear()

    def _clear_projectors(self, clear: _Function, is_3d: bool) -> None:
        self._forget([i for i, one in self._configs.items() if (one["type"] == "cuda3d") == is_3d])
        clear()
