"""A projector as a SciPy linear operator."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from fastel._checks import Array
from fastel.compat import _usage
from fastel.compat.astra import creators, data2d, projector


def _shaped(values: Any, shape: tuple[int, int]) -> Array:
    array = np.asarray(values)
    if array.shape in ((math.prod(shape),), (math.prod(shape), 1)):
        return array.reshape(shape)
    return array


class _Direction(LinearOperator):
    """One direction of a projector. Products also take unflattened arrays, and give flat ones."""

    def __init__(self, apply: Any, source: tuple[int, int], target: tuple[int, int]) -> None:
        super().__init__(np.float32, (math.prod(target), math.prod(source)))
        self._apply, self._source = apply, source
        self._opposite: _Direction

    def _matvec(self, x: Any) -> Array:
        return self._apply(x).reshape(-1)

    def rmatvec(self, x: Any) -> Array:
        """Apply the transpose."""
        return self._opposite._matvec(x)

    def dot(self, x: Any) -> Any:
        """Apply the operator."""
        if isinstance(x, np.ndarray) and x.shape == self._source:
            return self._matvec(x)
        return super().dot(x)

    def _transpose(self) -> _Direction:
        return self._opposite

    _adjoint = _transpose


class OpTomo(_Direction):
    """The operator of a projector: ``W * image``, ``W.T * sinogram``, and SciPy's solvers.

    Parameters
    ----------
    proj_id : int
        The projector.
    """

    def __init__(self, proj_id: int) -> None:
        system = projector._projectors[proj_id]
        self.proj_id, self.vg, self.pg = proj_id, system.volume.as_dict(), system.scan.as_dict()
        self.vshape, self.sshape = system.volume.shape, system.scan.shape
        super().__init__(self.FP, self.vshape, self.sshape)
        self.ssize, self.vsize = self.shape
        self._opposite = _Direction(self.BP, self.sshape, self.vshape)
        self._opposite._opposite = self

    def FP(self, v: Any, out: Array | None = None) -> Array:
        """Project an image, flat or not, into ``out`` or a new sinogram."""
        out = np.empty(self.sshape, np.float32) if out is None else out
        _usage.record("astra FP")
        return projector.direct_FP(self.proj_id, _shaped(v, self.vshape), out=out)

    def BP(self, s: Any, out: Array | None = None) -> Array:
        """Back-project a sinogram, flat or not, into ``out`` or a new image."""
        out = np.empty(self.vshape, np.float32) if out is None else out
        _usage.record("astra BP")
        return projector.direct_BP(self.proj_id, _shaped(s, self.sshape), out=out)

    def reconstruct(
        self, method: str, s: Any, iterations: int = 1, extraOptions: Any = None
    ) -> Array:
        """Run the algorithm named ``method`` on a sinogram, with options."""
        config = {"type": method, "options": extraOptions}
        sinogram = _shaped(s, self.sshape)
        number, image = creators._compute(config, self.proj_id, sinogram, True, iterations)
        data2d.delete(number)
        return image
