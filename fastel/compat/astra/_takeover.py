"""Running an installed ASTRA's 2D algorithms on fastel.

ASTRA keeps its data, projectors and everything else, and only ``astra.algorithm`` is rerouted. So
whatever fastel lacks still works, in the same script and on the same objects.
"""

from __future__ import annotations

import functools
from typing import Any

from fastel.compat import _usage
from fastel.compat.astra import algorithm
from fastel.compat.astra._method import Method, Store
from fastel.compat.astra._registry import Registry, listed
from fastel.compat.astra._system import System, build_system
from fastel.compat.astra.log import AstraError, NotSupported


class Takeover:
    """Stands between a script and ASTRA. Its methods take the function they replace first."""

    def __init__(self, astra: Any, swaps: Any) -> None:
        self._astra, self._swaps = astra, swaps
        self._algorithms: Registry[Method] = Registry("algorithm", public=False)
        self._configs: dict[int, dict[str, Any]] = {}
        self._systems: dict[int, System] = {}

    def start(self) -> None:
        astra = self._astra
        for module, name, replacement in (
            (astra.projector, "create", self._create_projector),
            (astra.projector, "delete", self._delete_projectors),
            (astra.projector, "clear", self._clear_projectors),
            (astra.algorithm, "create", self._create),
            (astra.algorithm, "run", self._run),
            (astra.algorithm, "get_res_norm", self._residual_norm),
            (astra.algorithm, "delete", self._delete),
            (astra.algorithm, "clear", self._clear),
            (astra.astra, "delete", self._delete_any),
        ):
            original = getattr(module, name)
            swapped = functools.update_wrapper(functools.partial(replacement, original), original)
            self._swaps.set(module, name, swapped)

    def _create_projector(self, create: Any, config: dict[str, Any]) -> int:
        number = create(config)
        projector = self._astra.projector
        # ASTRA's own copies of the geometries are safe from later changes to the script's.
        self._configs[number] = config | {
            "ProjectionGeometry": projector.projection_geometry(number),
            "VolumeGeometry": projector.volume_geometry(number),
        }
        return number

    def _system(self, number: int) -> System:
        if number not in self._systems:
            if number not in self._configs:
                raise AstraError("its projector was not made while fastel was swapped in")
            if self._configs[number]["type"] == "sparse_matrix":
                raise AstraError("its projector is a stored matrix")
            self._systems[number] = build_system(self._configs[number])
        return self._systems[number]

    def _create(self, create: Any, config: dict[str, Any]) -> int:
        name, data = str(config.get("type")), self._astra.data2d
        try:
            if name.endswith("_CUDA") and self._astra.use_cuda():
                raise AstraError("it has a GPU")
            method = algorithm._build(
                config, Store(data.get_shared, data.get_geometry, self._system)
            )
        except (AstraError, self._astra.log.AstraError, ValueError, TypeError) as error:
            # If the configuration is at fault, ASTRA raises the error that the script expects.
            reason = f"fastel lacks {error.subject}" if isinstance(error, NotSupported) else error
            _usage.left_to_astra[name] = str(reason)
            return create(config)
        return self._algorithms.add(method)

    def _run(self, run: Any, i: int, iterations: int = 1) -> None:
        if i not in self._algorithms.objects:
            return run(i, iterations)
        return algorithm._run(self._algorithms[i], iterations)

    def _residual_norm(self, norm: Any, i: int) -> float:
        return self._algorithms[i].residual_norm() if i in self._algorithms.objects else norm(i)

    def _delete(self, delete: Any, ids: Any) -> None:
        self._algorithms.delete(numbers := listed(ids))
        delete(numbers)

    def _clear(self, clear: Any) -> None:
        self._algorithms.objects.clear()
        clear()

    def _delete_projectors(self, delete: Any, ids: Any) -> None:
        for number in (numbers := listed(ids)):
            self._configs.pop(number, None)
            self._systems.pop(number, None)
        delete(numbers)

    def _clear_projectors(self, clear: Any) -> None:
        self._configs.clear()
        self._systems.clear()
        clear()

    def _delete_any(self, delete: Any, ids: Any) -> None:
        self._delete(functools.partial(self._delete_projectors, delete), ids)
