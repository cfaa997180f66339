"""Sparse Cholesky factors from CHOLMOD, through either API of scikit-sparse, or from SuperLU."""

from __future__ import annotations

import functools
import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from fastel import _checks
from fastel._checks import Array
from fastel._runtime.threads import blas_limit

if TYPE_CHECKING:
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import SuperLU

_INDEFINITE = "the penalty's matrix is not positive semi-definite"


def _cholmod() -> ModuleType | None:
    try:
        return importlib.import_module("sksparse.cholmod")
    except ImportError:
        return None


def has_cholmod() -> bool:
    """Whether scikit-sparse is installed and loads."""
    return _cholmod() is not None


@functools.cache
def warn_of_superlu() -> None:
    """Say once how to get CHOLMOD."""
    _checks.warn(
        "CHOLMOD is not available, so the slower SuperLU factorises the preconditioner. To get it, "
        "install SuiteSparse (apt install libsuitesparse-dev libopenblas-dev) and then "
        "`pip install 'scikit-sparse<0.5'`, or `conda install -c conda-forge scikit-sparse`."
    )


class Cholesky:
    """Factorises positive definite CSC matrices of one pattern, which CHOLMOD analyses once.

    Only the simplicial method is used. It calls no BLAS, whose threads would go on spinning
    against the kernels', and it is the faster one on small blocks.
    """

    def __init__(self, backend: str, reorder: bool) -> None:
        self._module = _cholmod() if backend == "cholmod" else None
        self._reorder = reorder
        self._factor: Any = None  # one of three libraries' classes, which share nothing

    @property
    def _new_api(self) -> bool:
        return hasattr(self._module, "cho_factor")

    def factorise(self, matrix: csc_array) -> None:
        from scipy import sparse

        order = "default" if self._reorder else "natural"
        matrix.indices, matrix.indptr = (
            a.astype(np.int32, copy=False) for a in (matrix.indices, matrix.indptr)
        )
        try:
            if self._module is None:
                self._factor = _superlu(matrix, self._reorder)
            elif self._new_api and self._factor is None:
                self._factor = self._module.cho_factor(
                    matrix, lower=True, order=order, supernodal_mode="simplicial"
                )
            elif self._new_api:
                self._factor.factorize(matrix, ldl=False)
            else:
                matrix = sparse.csc_matrix(matrix)  # this API takes no sparse array
                if self._factor is None:
                    self._factor = self._module.analyze(matrix, "simplicial", order)
                self._factor.cholesky_inplace(matrix)
                if self._factor.D().min() <= 0:  # it takes L D L*, which need not fail
                    raise ValueError(_INDEFINITE)
        except getattr(self._module, "CholmodNotPositiveDefiniteError", RuntimeError) as error:
            raise ValueError(_INDEFINITE) from error

    def solve(self, vector: Array) -> Array:
        old_api = self._module is not None and not self._new_api
        return (self._factor if old_api else self._factor.solve)(vector)

    def lower(self) -> csc_array:
        """``L`` of ``L L*`` with sorted indices, if nothing was reordered. Zeros may be missing."""
        if self._module is None:
            lower = self._factor.L
            lower.data *= np.repeat(np.sqrt(self._factor.U.diagonal()), np.diff(lower.indptr))
        elif self._new_api:
            lower = self._factor.get_factor(kind="LL", lower=True)
        else:
            lower = self._factor.L()
        lower.sort_indices()
        return lower


def _superlu(matrix: csc_array, reorder: bool) -> SuperLU:
    from scipy.sparse.linalg import splu

    order = "MMD_AT_PLUS_A" if reorder else "NATURAL"
    with blas_limit():
        return splu(matrix, order, diag_pivot_thresh=0, options={"SymmetricMode": True})
