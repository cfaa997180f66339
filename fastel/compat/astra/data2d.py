"""Images and sinograms, held by number in float32."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastel._checks import Array
from fastel.compat.astra._geometries import Scan, Volume
from fastel.compat.astra._registry import Registry


@dataclass
class _Data:
    geometry: Volume | Scan
    array: Array

    def __str__(self) -> str:
        kind = "volume" if isinstance(self.geometry, Volume) else "sinogram"
        return f"{self.array.shape[1]}x{self.array.shape[0]} {kind} data"


_data: Registry[_Data] = Registry("data2d")


def _geometry(datatype: str, geometry: dict[str, Any]) -> Volume | Scan:
    if datatype not in ("-vol", "-sino"):
        raise ValueError(f"datatype must be '-vol' or '-sino', not {datatype!r}")
    return Volume(geometry) if datatype == "-vol" else Scan(geometry)


def _check_shape(shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if shape != expected:
        raise ValueError(
            f"The dimensions of the data {shape} do not match the geometry's {expected}"
        )


def _fill(array: Array, data: Any) -> None:
    if np.ndim(data):
        _check_shape(np.shape(data), array.shape)
    array[...] = 0 if data is None else data


def create(datatype: str, geometry: dict[str, Any], data: Any = None) -> int:
    """Make a ``"-vol"`` or ``"-sino"`` object from a copy of an array or from a number."""
    parsed = _geometry(datatype, geometry)
    array = np.empty(parsed.shape, np.float32)
    _fill(array, data)
    return _data.add(_Data(parsed, array))


def link(datatype: str, geometry: dict[str, Any], data: Any) -> int:
    """Make an object that shares its memory with a C-contiguous float32 array."""
    parsed = _geometry(datatype, geometry)
    if not isinstance(data, np.ndarray):
        if not hasattr(data, "__dlpack__"):
            raise TypeError(f"Only an array can be linked, not {type(data).__name__}")
        data = np.from_dlpack(data)
    _check_shape(data.shape, parsed.shape)
    if data.dtype != np.float32:
        raise ValueError(f"Linked data must be float32, not {data.dtype}")
    if not (data.flags.c_contiguous and data.flags.writeable):
        raise ValueError("Linked data must be C-contiguous and writable")
    return _data.add(_Data(parsed, np.asarray(data)))


def store(i: int, data: Any) -> None:
    """Overwrite an object with an array or a number."""
    _fill(_data[i].array, data)


def get(i: int) -> Array:
    """A copy of an object's values."""
    return _data[i].array.copy()


def get_shared(i: int) -> Array:
    """An object's values, without a copy."""
    return _data[i].array.view()


def get_geometry(i: int) -> dict[str, Any]:
    """An object's geometry."""
    return _data[i].geometry.as_dict()


def change_geometry(i: int, geom: dict[str, Any]) -> None:
    """Give an object another geometry of the same shape."""
    item = _data[i]
    geometry = type(item.geometry)(geom)
    _check_shape(item.array.shape, geometry.shape)
    item.geometry = geometry


def shepp_logan(geometry: dict[str, Any], modified: bool = True, returnData: bool = True) -> Any:
    """Make a Shepp-Logan phantom. Returns its id, and its values unless ``returnData`` is false."""
    from fastel.compat.astra._phantom import phantom

    i = create("-vol", geometry, phantom(Volume(geometry).shape, modified))
    return (i, get(i)) if returnData else i


def delete(ids: Any) -> None:
    """Free one object or several."""
    _data.delete(ids)


def clear() -> None:
    """Free all objects."""
    _data.objects.clear()


def info() -> None:
    """Print a table of the objects."""
    _data.print_table()
