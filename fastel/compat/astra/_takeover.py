"""Running an installed ASTRA's algorithms and projections on fastel.

ASTRA keeps its data, projectors and everything else, and only the calls that compute are rerouted.
So whatever fastel lacks still works, in the same script and on the same objects.
"""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias

from fastel._checks import Array
from fastel.compat import _usage
from fastel.compat._swaps import Swaps
from fastel.compat.astra import _cuda
from fastel.compat.astra._algorithms import METHODS, Algorithms
from fastel.compat.astra._calls import Calls
from fastel.compat.astra._config import Entries
from fastel.compat.astra._geometries import Scan, Volume, read_geometry
from fastel.compat.astra._models import Model
from fastel.compat.astra._projectors import Projectors, read_model
from fastel.compat.astra._registry import Ids, listed
from fastel.compat.astra._store import Store
from fastel.compat.astra.log import AstraError, NotSupported

_Function: TypeAlias = Callable[..., object]

_DIRECT = ("direct_FP", "direct_BP")
_EXPERIMENTAL = [name for name in vars(Calls) if name[0] != "_" and name not in _DIRECT]
_REFUSALS = (AstraError, ValueError, TypeError)


def _reason(error: Exception) -> str:
    return f"fastel lacks {error.subject}" if isinstance(error, NotSupported) else str(error)


class Takeover(Store):
    """Stands between a script and ASTRA. A replacement takes the function it replaces first."""

    def __init__(self, astra: ModuleType, swaps: Swaps) -> None:
        self._astra, self._swaps = astra, swaps
        self._data = {2: astra.data2d, 3: astra.data3d}
        self._has_gpu: Callable[[], bool] = functools.cache(astra.astra.use_cuda)
        self._algorithms, self._calls = Algorithms(self), Calls(self)
        # The model of each projector that was made during the swap, or why fastel has none.
        self._models: dict[int, Model | Exception] = {}
        # The CUDA projectors that an ASTRA built without CUDA cannot make.
        self._spare = Projectors("projector", public=False)

    def array(self, number: int, ndim: int) -> Array:
        return self._data[ndim].get_shared(number)

    def geometry(self, number: int, ndim: int) -> Volume | Scan:
        return read_geometry(self._data[ndim].get_geometry(number))

    def model(self, number: int) -> Model:
        model = self._models.get(number)
        if not isinstance(model, Model):
            raise model or AstraError("its projector was not made while fastel was swapped in")
        return model

    def start(self) -> None:
        astra, swap = self._astra, self._swap
        for module in (astra.projector, astra.projector3d):
            swap(module, "create", self._create_projector)
            swap(module, "delete", self._delete)
            swap(module, "clear", self._clear_projectors, module is astra.projector3d)
            for name in ("projection_geometry", "volume_geometry", "is_cuda"):
                swap(module, name, self._describe, module is astra.projector3d, name)
            for name in _DIRECT:
                swap(module, name, self._call, name)
        experimental = importlib.import_module("astra.experimental")
        for name in _EXPERIMENTAL:
            swap(experimental, name, self._call, name)
        swap(astra.algorithm, "create", self._create)
        for name in ("run", "get_res_norm"):
            swap(astra.algorithm, name, self._use, name)
        swap(astra.algorithm, "clear", self._clear)
        for module in (astra.algorithm, astra.astra):
            swap(module, "delete", self._delete)
        for module in (astra, astra.astra):
            swap(module, "use_cuda", self._use_cuda)

    def _swap(self, module: ModuleType, name: str, replacement: _Function, *bound: object) -> None:
        if (original := getattr(module, name, None)) is not None:  # older releases lack some
            swapped = functools.partial(replacement, original, *bound)
            self._swaps.set(module, name, functools.update_wrapper(swapped, original))

    def _use_cuda(self, use_cuda: Callable[[], bool]) -> bool:
        return _usage.use_cuda or use_cuda()

    def _create_projector(self, create: Callable[[Entries], int], config: Entries) -> int:
        kind = config.get("type")
        cuda = kind in ("cuda", "cuda3d")
        if cuda and not self._astra.has_feature("cuda"):
            number = self._spare.add(model := read_model(config))
        else:
            number = create(config)
            try:
                if kind == "sparse_matrix":
                    raise AstraError("its projector is a stored matrix")
                model = read_model(config)
            except _REFUSALS as error:
                self._models[number] = error.with_traceback(None)
                return number
        self._models[number] = model
        return number

    def _describe(self, describe: _Function, is_3d: bool, name: str, i: int) -> object:
        if i in self._spare.objects and (self._spare[i].kind == "cuda3d") == is_3d:
            return getattr(self._spare, name)(i)
        return describe(i)

    def _call(
        self, original: _Function, name: str, projector_id: int, *args: object, **kwargs: object
    ) -> object:
        try:
            if self.model(projector_id).cuda:
                if self._has_gpu():
                    raise AstraError("it has a GPU")
                _cuda.warn_once()
        except _REFUSALS as error:
            self._leave(name, error, needs_gpu=name.endswith("3D") or name[:6] != "direct")
            return original(projector_id, *args, **kwargs)
        try:
            return getattr(self._calls, name)(projector_id, *args, **kwargs)
        except AstraError as error:
            raise self._astra.log.AstraError(str(error)) from None

    def _create(self, create: Callable[[Entries], int], config: Entries) -> int:
        name = str(config.get("type"))
        try:
            if name.endswith("_CUDA") and self._has_gpu():
                raise AstraError("it has a GPU")
            return self._algorithms.create(config)
        except (*_REFUSALS, self._astra.log.AstraError) as error:
            self._leave(name, error, needs_gpu=name.endswith("_CUDA") and name in METHODS)
        # If the configuration is at fault, ASTRA raises the error that the script expects.
        return create(config)

    def _leave(self, name: str, error: Exception, needs_gpu: bool) -> None:
        """Note what goes to ASTRA, unless ASTRA would give zeros or crash for want of a GPU."""
        if needs_gpu and not self._has_gpu():
            raise self._astra.log.AstraError(str(error)) from None
        _usage.note(f"left {name} to ASTRA: {_reason(error)}")

    def _use(self, original: _Function, name: str, i: int, *args: int, **kwargs: int) -> object:
        ours = i in self._algorithms.objects
        return (getattr(self._algorithms, name) if ours else original)(i, *args, **kwargs)

    def _delete(self, delete: _Function, ids: Ids) -> None:
        """Ids are unique among all kinds of object."""
        numbers = listed(ids)
        self._algorithms.delete(numbers)
        self._spare.delete(numbers)
        for number in numbers:
            self._models.pop(number, None)
        delete(numbers)

    def _clear(self, clear: _Function) -> None:
        self._algorithms.clear()
        clear()

    def _clear_projectors(self, clear: _Function, is_3d: bool) -> None:
        for number, model in list(self._models.items()):
            if isinstance(model, Model) and (model.kind == "cuda3d") == is_3d:
                self._spare.delete(number)
                del self._models[number]
        clear()
