"""Sparse matrices, held by number."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from fastel.compat.astra._registry import Registry

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


@dataclass
class _Matrix:
    csr: csr_matrix

    def __str__(self) -> str:
        return "{}x{} sparse matrix".format(*self.csr.shape)


matrices: Registry[_Matrix] = Registry("matrix")


def _converted(data: object, dtype: DTypeLike) -> csr_matrix:
    from scipy import sparse

    if not sparse.issparse(data):
        raise TypeError(f"data must be a SciPy sparse matrix, not {type(data).__name__}")
    return sparse.csr_matrix(data, dtype=dtype, copy=True)


def create(data: object) -> int:
    """Keep a float32 copy of a SciPy sparse matrix."""
    return matrices.add(_Matrix(_converted(data, np.float32)))


def store(i: int, data: object) -> None:
    """Overwrite a matrix with another of the same shape."""
    csr = _converted(data, np.float32)
    if csr.shape != get_size(i):
        raise ValueError(f"data has shape {csr.shape}, but the matrix has {get_size(i)}")
    matrices[i].csr = csr


def get(i: int) -> csr_matrix:
    """A float64 copy of a matrix, as ``scipy.sparse.csr_matrix``."""
    return _converted(matrices[i].csr, np.float64)


def get_size(i: int) -> tuple[int, int]:
    """A matrix's shape."""
    return matrices[i].csr.shape


delete, clear, info = matrices.delete, matrices.clear, matrices.info
