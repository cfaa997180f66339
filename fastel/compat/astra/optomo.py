"""A projector as a SciPy linear operator."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from fastel._checks import Array
from fastel.compat.astra import projector
from fastel.compat.astra._calls import with_projector
from fastel.compat.astra._config import Entries
from fastel.compat.astra._data import DATA, OWN


def _shaped(values: ArrayLike, shape: tuple[int, ...]) -> Array:
    array = np.asarray(values)
    if array.shape in ((math.prod(shape),), (math.prod(shape), 1)):
        return array.reshape(shape)
    return array


class _Direction(LinearOperator):
    """One direction of a projector. Products also take unflattened arrays, and give flat ones."""

    def __init__(
        self, apply: Callable[[ArrayLike], Array], source: tuple[int, ...], target: tuple[int, ...]
    ) -> None:
        super().__init__(np.float32, (math.prod(target), math.prod(source)))
        self._apply, self._source = apply, source
        self._opposite: _Direction

    def _matvec(self, x: ArrayLike) -> Array:
        return self._apply(x).reshape(-1)

    def rmatvec(self, x: ArrayLike) -> Array:
        """Apply the transpose."""
        return self._opposite._matvec(x)

    def dot(self, x: ArrayLike | LinearOperator) -> Array | LinearOperator:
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
        The projector, 2D or 3D.

    Examples
    --------
    >>> import numpy as np
    >>> import fastel.compat.astra as astra
    >>> scan = astra.create_proj_geom("parallel", 1.0, 4, [0.0])
    >>> W = astra.OpTomo(astra.create_projector("linear", scan, astra.create_vol_geom(4)))
    >>> (W * np.ones((4, 4))).tolist()
    [4.0, 4.0, 4.0, 4.0]
    >>> astra.projector.delete(W.proj_id)
    """

    def __init__(self, proj_id: int) -> None:
        model = OWN.model(proj_id)
        self.proj_id, self.vg, self.pg = proj_id, model.volume.as_dict(), model.scan.as_dict()
        self.vshape, self.sshape = model.volume.shape, model.scan.shape
        super().__init__(self.FP, self.vshape, self.sshape)
        self.ssize, self.vsize = self.shape
        self._opposite = _Direction(self.BP, self.sshape, self.vshape)
        self._opposite._opposite = self

    def FP(self, v: ArrayLike, out: Array | None = None) -> Array:
        """Project an image, flat or not, into ``out`` or a new sinogram."""
        out = np.empty(self.sshape, np.float32) if out is None else out
        return projector.direct_FP(self.proj_id, _shaped(v, self.vshape), out=out)

    def BP(self, s: ArrayLike, out: Array | None = None) -> Array:
        """Back-project a sinogram, flat or not, into ``out`` or a new image."""
        out = np.empty(self.vshape, np.float32) if out is None else out
        return projector.direct_BP(self.proj_id, _shaped(s, self.sshape), out=out)

    def reconstruct(
        self, method: str, s: ArrayLike, iterations: int = 1, extraOptions: Entries | None = None
    ) -> Array:
        """Run the algorithm named ``method`` on a sinogram, with options."""
        config = {"type": method, "options": extraOptions}
        sinogram = _shaped(s, self.sshape)
        made = with_projector(config, self.proj_id, sinogram, False, iterations)
        return DATA[len(self.vshape)].objects.pop(cast(int, made)).array
