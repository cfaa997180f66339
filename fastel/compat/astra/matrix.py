"""Sparse matrices, held by number."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastel.compat.astra._registry import Registry


@dataclass
class _Matrix:
    csr: Any

    def __str__(self) -> str:
        return "{}x{} sparse matrix".format(*self.csr.shape)


_matrices: Registry[_Matrix] = Registry("matrix")


def _converted(data: Any, dtype: Any) -> Any:
    from scipy import sparse

    if not sparse.issparse(data):
        raise TypeError(f"data must be a SciPy sparse matrix, not {type(data).__name__}")
    return sparse.csr_matrix(data, dtype=dtype, copy=True)


def create(data: Any) -> int:
    """Keep a float32 copy of a SciPy sparse matrix."""
    return _matrices.add(_Matrix(_converted(data, np.float32)))


def store(i: int, data: Any) -> None:
    """Overwrite a matrix with another of the same shape."""
    csr = _converted(data, np.float32)
    if csr.shape != get_size(i):
        raise ValueError(f"data has shape {csr.shape}, but the matrix has {get_size(i)}")
    _matrices[i].csr = csr


def get(i: int) -> Any:
    """A float64 copy of a matrix, as ``scipy.sparse.csr_matrix``."""
    return _converted(_matrices[i].csr, np.float64)


def get_size(i: int) -> tuple[int, int]:
    """A matrix's shape."""
    return _matrices[i].csr.shape


def delete(ids: Any) -> None:
    """Free one matrix or several."""
    _matrices.delete(ids)


def clear() -> None:
    """Free all matrices."""
    _matrices.objects.clear()


def info() -> None:
    """Print a table of the matrices."""
    _matrices.print_table()
