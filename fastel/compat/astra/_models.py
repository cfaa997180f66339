"""The linear map behind an ASTRA projector: what all kinds share, and a stored matrix."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from fastel._checks import Array, fits_memory, native
from fastel._projectors.planar.direct import Rows
from fastel.compat.astra._cuda import SINGLE, Sampling
from fastel.compat.astra._geometries import Scan, Volume
from fastel.compat.astra.log import AstraError, NotSupported
from fastel.compat.astra.matrix import matrices

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class Model(ABC):
    """Maps float32 images to projections and back, in ASTRA's layout."""

    sampling = SINGLE

    def __init__(self, kind: str, scan: Scan, volume: Volume) -> None:
        self.kind, self.scan, self.volume = kind, scan, volume
        self.cuda = kind.startswith("cuda")

    def __str__(self) -> str:
        return f"{self.kind} projector"

    @abstractmethod
    def forward(self, image: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, data: Array) -> Array: ...

    def weighted_backprojection(self, filtered: Array) -> Array:
        """The back-projection of FBP in a divergent beam, which may overwrite its input.

        Each value is divided by its depth squared, which is 0 at the source and 1 on the detector,
        and by a column's width times the detector's distance from the source.
        """
        raise NotSupported(f"FBP in a divergent beam with the {self}")

    def rows(self, rays: Array) -> Rows:
        """The equations of the rays with these flat indices."""
        raise NotSupported(f"The matrix of the {self}")

    def matrix(self) -> csr_matrix:
        from scipy.sparse import csr_matrix

        rays, pixels = math.prod(self.scan.shape), math.prod(self.volume.shape)
        fits_memory("the sparse matrix", 24 * rays * pixels**0.5)
        return csr_matrix(tuple(self.rows(np.arange(rays))), (rays, pixels))


class Stored(Model):
    """A ``sparse_matrix`` projector. Its matrix may change between runs."""

    def forward(self, image: Array) -> Array:
        return (self.matrix() @ image.reshape(-1)).reshape(self.scan.shape)

    def adjoint(self, data: Array) -> Array:
        return (self.matrix().T @ data.reshape(-1)).reshape(self.volume.shape)

    def rows(self, rays: Array) -> Rows:
        csr = self.matrix()[rays]
        return Rows(csr.data, native(csr.indices, np.uint32), native(csr.indptr, np.uint64))

    def matrix(self) -> csr_matrix:
        csr = matrices[int(self.scan.numbers["MatrixID"])].csr
        expected = math.prod(self.scan.shape), math.prod(self.volume.shape)
        if csr.shape != expected:
            raise AstraError(f"The matrix has shape {csr.shape}, but must have {expected}")
        return csr


class Supersampled(Model):
    """Projects onto a finer detector, and back-projects onto a finer grid."""

    def __init__(
        self, plain: type[Model], kind: str, scan: Scan, volume: Volume, by: Sampling
    ) -> None:
        super().__init__(kind, scan, volume)
        self.sampling = by
        self._outward = plain(kind, scan.finer(by.rays), volume)
        self._back = plain(kind, scan, volume.finer(by.points))

    def forward(self, image: Array) -> Array:
        return _means(self._outward.forward(image), self.scan.shape)

    def adjoint(self, data: Array) -> Array:
        points = self.sampling.points ** len(self.volume.shape)
        return points * _means(self._back.adjoint(data), self.volume.shape)

    def weighted_backprojection(self, filtered: Array) -> Array:
        return _means(self._back.weighted_backprojection(filtered), self.volume.shape)

    def rows(self, rays: Array) -> Rows:
        return type(self._back)(self.kind, self.scan, self.volume).rows(rays)


def _means(values: Array, shape: tuple[int, ...]) -> Array:
    """An array reduced to a shape that divides its own."""
    sizes = np.column_stack([shape, np.floor_divide(values.shape, shape)]).ravel()
    return values.reshape(sizes).mean(axis=tuple(range(1, len(sizes), 2)))


def centred_vectors(scan: Scan, volume: Volume) -> Array:
    """A scan's vectors, with the middle of the volume as the origin."""
    vectors = scan.vectors()
    if any(centre := volume.centre):
        vectors[:, 1 - scan.divergent : 2] -= centre
    return vectors


def bad_geometry(problem: object) -> AstraError:
    return AstraError(f"Configuration error in the projection geometry: {problem}")
