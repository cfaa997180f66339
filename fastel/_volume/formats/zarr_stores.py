"""Volumes as a Zarr 3 array, or as an OME-Zarr image that holds one."""

from __future__ import annotations

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING

from fastel._checks import Array
from fastel._io.lengths import length_unit
from fastel._volume.formats.base import Header, Store, versioned, voxel

if TYPE_CHECKING:
    import zarr

_LEVEL = "0"  # the only one of OME-Zarr's pyramid
_OME_UNITS = {
    "m": "meter",
    "cm": "centimeter",
    "mm": "millimeter",
    "um": "micrometer",
    "nm": "nanometer",
}


class Zarr(Store):
    """A chunk for each slice."""

    is_folder = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        if importlib.util.find_spec("zarr") is None:
            raise ImportError("Zarr needs the package zarr: pip install 'zarr>=3'")

    def _root(self, mode: str = "r") -> zarr.Array | zarr.Group:
        import zarr

        return zarr.open(self.path, mode=mode)

    def _array(self, mode: str = "r") -> zarr.Array:
        """The pixels. In version 1 they are the root, whatever its name."""
        import zarr

        root = self._root(mode)
        return root[_LEVEL] if isinstance(root, zarr.Group) else root

    def create(self, header: Header) -> None:
        _create_array(self.path, header)
        self.amend(versioned(header, 1))

    def header(self) -> Header:
        return self._root().attrs["fastel"]

    def amend(self, header: Header) -> None:
        self._root("r+").attrs["fastel"] = header

    def owns(self, entry: Path) -> bool:
        return entry.name in ("zarr.json", "c", _LEVEL)

    def write(self, start: int, slices: Array) -> None:
        array = self._array("r+")
        for index, image in enumerate(slices, start):  # one at a time: Zarr copies what it writes
            array[index if array.ndim == 3 else ...] = image

    def read(self, start: int, stop: int) -> Array:
        array = self._array()
        return array[start:stop] if array.ndim == 3 else array[...]

    def finish(self) -> None:
        """Remove what killed writers left behind."""
        for leftover in self.path.rglob("*.partial"):
            leftover.unlink()


class OmeZarr(Zarr):
    """The array within a group that gives its scale, by version 0.5 of the specification."""

    def create(self, header: Header) -> None:
        import zarr

        unit, count = length_unit(header["unit"] or ""), len(header["shape"])
        named = {"unit": _OME_UNITS[unit]} if unit else {}
        scale = {"type": "scale", "scale": voxel(header, unit or "mm")[0][-count:]}
        image = {
            "name": "image",
            "axes": [{"name": name, "type": "space", **named} for name in "zyx"[-count:]],
            "datasets": [{"path": _LEVEL, "coordinateTransformations": [scale]}],
        }
        ome = {"version": "0.5", "multiscales": [image]}
        zarr.create_group(self.path, attributes={"ome": ome}, zarr_format=3)
        _create_array(self.path / _LEVEL, header)
        self.amend(versioned(header, 2))


def _create_array(path: Path, header: Header) -> None:
    import zarr

    shape = tuple(header["shape"])
    zarr.create_array(
        path,
        shape=shape,
        dtype=header["dtype"],
        chunks=(1, *shape[-2:])[-len(shape) :],
        compressors=None,
        dimension_names=("z", "y", "x")[-len(shape) :],
        zarr_format=3,
    )
