"""Images and projections, held by number in float32, and where ids are looked up."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastel._checks import Array
from fastel._runtime.jit import serial
from fastel.compat.astra._config import Entries, ProjGeom, VolGeom
from fastel.compat.astra._projectors import PROJECTORS, ProjectorModel
from fastel.compat.astra._registry import Registry
from fastel.compat.astra.log import AstraError


@dataclass
class Data:
    geometry: VolGeom | ProjGeom
    array: Array

    def __str__(self) -> str:
        kind = "volume" if isinstance(self.geometry, VolGeom) else "sinogram"
        return f"{'x'.join(map(str, self.array.shape[::-1]))} {kind} data"


def shared(data: object, geometry: VolGeom | ProjGeom) -> Array:
    """An array of any library that knows DLPack, without a copy."""
    if not isinstance(data, np.ndarray):
        if not hasattr(data, "__dlpack__"):
            raise TypeError(f"Only an array can be linked, not {type(data).__name__}")
        data = np.from_dlpack(data)
    _check_shape(data.shape, geometry.shape)
    return np.asarray(data)


def _check_shape(shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if shape != expected:
        raise ValueError(
            f"The dimensions of the data {shape} do not match the geometry's {expected}"
        )


class DataObjects(Registry[Data]):
    """The functions of ``data2d`` or ``data3d``."""

    def __init__(self, ndim: int) -> None:
        super().__init__(f"data{ndim}d")
        self._ndim = ndim
        self._datatypes = ("-vol", "-sino", "-proj3d", "-sinocone")[: 2 if ndim == 2 else None]

    def _read(self, datatype: str, geometry: Entries) -> VolGeom | ProjGeom:
        if datatype not in self._datatypes:
            raise ValueError(f"datatype must be '-vol' or '-sino', not {datatype!r}")
        parsed = VolGeom.read(geometry) if datatype == "-vol" else ProjGeom.read(geometry)
        if len(parsed.shape) != self._ndim:
            raise AstraError(f"{self.kind} needs a {self._ndim}D geometry")
        return parsed

    def filled(self, geometry: VolGeom | ProjGeom, data: ArrayLike | None) -> int:
        """`create` for a geometry that has been read."""
        item = Data(geometry, np.empty(geometry.shape, np.float32))
        _fill(item.array, data)
        return self.add(item)

    def create(self, datatype: str, geometry: Entries, data: ArrayLike | None = None) -> int:
        """Make a ``"-vol"`` or ``"-sino"`` object from a copy of an array or from a number."""
        return self.filled(self._read(datatype, geometry), data)

    def link(self, datatype: str, geometry: Entries, data: object) -> int:
        """Make an object that shares its memory with a C-contiguous float32 array."""
        parsed = self._read(datatype, geometry)
        array = shared(data, parsed)
        if array.dtype != np.float32:
            raise ValueError(f"Linked data must be float32, not {array.dtype}")
        if not (array.flags.c_contiguous and array.flags.writeable):
            raise ValueError("Linked data must be C-contiguous and writable")
        return self.add(Data(parsed, array))

    def store(self, i: int, data: ArrayLike) -> None:
        """Overwrite an object with an array or a number."""
        _fill(self[i].array, data)

    def get(self, i: int) -> Array:
        """A copy of an object's values."""
        return self[i].array.copy()

    def get_shared(self, i: int) -> Array:
        """An object's values, without a copy."""
        return self[i].array.view()

    def get_geometry(self, i: int) -> Entries:
        """An object's geometry."""
        return self[i].geometry.as_dict()

    def dimensions(self, i: int) -> tuple[int, ...]:
        """An object's shape."""
        return self[i].array.shape

    def change_geometry(self, i: int, geometry: Entries) -> None:
        """Give an object another geometry of the same shape."""
        item = self[i]
        parsed = item.geometry.read(geometry)
        _check_shape(item.array.shape, parsed.shape)
        item.geometry = parsed

    def result(self, i: int, with_values: bool) -> int | tuple[int, Array]:
        """An id, or an id and a copy of its values."""
        return (i, self.get(i)) if with_values else i

    def shepp_logan(
        self, geometry: Entries, modified: bool = True, returnData: bool = True
    ) -> int | tuple[int, Array]:
        """Make a Shepp-Logan phantom. Returns its id, and its values if ``returnData``."""
        volume = self._read("-vol", geometry)
        return self.result(self.add(Data(volume, phantom(volume.shape, modified))), returnData)


def _fill(array: Array, data: ArrayLike | None) -> None:
    values = np.asarray(0 if data is None else data)
    if values.ndim:
        _check_shape(values.shape, array.shape)
    array[...] = values


DATA = {ndim: DataObjects(ndim) for ndim in (2, 3)}


# The head phantom of Shepp and Logan (1974), sampled as ASTRA's output shows it.


# x, y, the three half axes, degrees, and the value with Toft's contrast and with the original.
_ELLIPSOIDS = (
    (0, 0, 0.69, 0.92, 0.81, 0, 1, 2),
    (0, -0.0184, 0.6624, 0.874, 0.78, 0, -0.8, -0.98),
    (0.22, 0, 0.11, 0.31, 0.22, -18, -0.2, -0.02),
    (-0.22, 0, 0.16, 0.41, 0.28, 18, -0.2, -0.02),
    (0, 0.35, 0.21, 0.25, 0.41, 0, 0.1, 0.01),
    (0, 0.1, 0.046, 0.046, 0.05, 0, 0.1, 0.01),
    (0, -0.1, 0.046, 0.046, 0.05, 0, 0.1, 0.01),
    (-0.08, -0.605, 0.046, 0.023, 0.05, 0, 0.1, 0.01),
    (0, -0.605, 0.023, 0.023, 0.02, 0, 0.1, 0.01),
    (0.06, -0.605, 0.023, 0.046, 0.02, 0, 0.1, 0.01),
)


@serial
def _draw(ellipsoids: Array, modified: bool, image: Array) -> None:
    slices, rows, columns = image.shape
    for x, y, a, b, c, degrees, contrasty, original in ellipsoids:
        turn, value = cmath.exp(-1j * math.radians(degrees)), contrasty if modified else original
        for k in range(slices):
            room = 1 - ((2 * k + 1 - slices) / (c * slices)) ** 2
            for row in range(rows if room >= 0 else 0):
                up = rows - 1 - 2 * row - y * rows
                for column in range(columns):
                    local = complex(2 * column + 1 - columns - x * columns, up) * turn
                    if (local.real / (a * columns)) ** 2 + (local.imag / (b * rows)) ** 2 <= room:
                        image[k, row, column] += value


def phantom(shape: tuple[int, ...], modified: bool) -> Array:
    """The phantom at the centres of pixels or voxels that fill its square or cube."""
    image = np.zeros(shape, np.float32)
    _draw(np.array(_ELLIPSOIDS), bool(modified), image.reshape(-1, *shape[-2:]))
    return np.maximum(image, 0, out=image)


# Where ids are looked up.


class Lookup:
    """fastel's own objects. A subclass looks among those of an installed ASTRA."""

    def array(self, number: int, ndim: int) -> Array:
        """A data object's values, without a copy."""
        return DATA[ndim][number].array

    def geometry(self, number: int, ndim: int) -> VolGeom | ProjGeom:
        """A data object's geometry."""
        return DATA[ndim][number].geometry

    def model(self, number: int) -> ProjectorModel:
        """A projector of either kind."""
        return PROJECTORS[3 if number in PROJECTORS[3].objects else 2][number]


OWN = Lookup()
