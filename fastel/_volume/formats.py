"""The stored formats. Each is laid out once and then filled slice by slice, by any process."""

from __future__ import annotations

import io
import json
import math
import os
import re
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = "fastel-volume"
FORMAT_VERSION = 1

Header = dict[str, Any]

_CENTIMETRES = {"m": 1e2, "cm": 1.0, "mm": 1e-1, "um": 1e-4, "µm": 1e-4, "μm": 1e-4, "nm": 1e-7}


class Store(ABC):
    """A volume on disk, described by a header. Slices are always (n, rows, columns)."""

    is_folder = False

    def __init__(self, path: Path) -> None:
        self.path = path

    @abstractmethod
    def create(self, header: Header) -> None:
        """Lay the volume out, with no slices in it."""

    @abstractmethod
    def header(self) -> Header:
        """Return what `create` was given."""

    @abstractmethod
    def write(self, start: int, slices: np.ndarray) -> None:
        """Store slices. Other processes may be storing others."""

    @abstractmethod
    def read(self, start: int, stop: int) -> np.ndarray:
        """Return slices, or the 2D image if that is all there is."""

    def tidy(self) -> None:  # noqa: B027
        """Remove what killed writers left behind."""

    def companions(self) -> list[Path]:
        """Return the files that go beside `path`."""
        return []


class _SingleFile(Store):
    """Pixels lie in one block, so filling it never touches the file's structure.

    A kill then cannot corrupt the file, and writers need no lock.
    """

    @abstractmethod
    def _offset(self) -> int: ...

    def write(self, start: int, slices: np.ndarray) -> None:
        position = self._offset() + start * slices[0].nbytes
        with open(self.path, "r+b") as file:
            file.seek(position)
            file.write(np.ascontiguousarray(slices).data)


class Npy(_SingleFile):
    """NumPy's format has no room for metadata, so a JSON file goes beside it."""

    def companions(self) -> list[Path]:
        return [self.path.with_name(self.path.name + ".json")]

    def create(self, header: Header) -> None:
        _write_json(self.companions()[0], header)
        np.lib.format.open_memmap(self.path, "w+", header["dtype"], tuple(header["shape"]))

    def header(self) -> Header:
        return json.loads(self.companions()[0].read_bytes())

    def _offset(self) -> int:
        return np.load(self.path, mmap_mode="r").offset

    def read(self, start: int, stop: int) -> np.ndarray:
        mapped = np.load(self.path, mmap_mode="r")
        shape = mapped[start:stop].shape if mapped.ndim == 3 else mapped.shape
        offset = mapped.offset + start * mapped.strides[0]
        return np.fromfile(self.path, mapped.dtype, math.prod(shape), offset=offset).reshape(shape)


class Hdf5(_SingleFile):
    def _open(self, mode: str = "r") -> Any:
        import h5py

        # Cluster file systems often lack HDF5's locks, and readers here never clash with a writer.
        return h5py.File(self.path, mode, locking=False)

    def create(self, header: Header) -> None:
        try:
            self._create(header)
        except RuntimeError as error:  # how h5py reports a full disk when it closes a file
            if not (found := re.search(r"errno = (\d+)", str(error))):
                raise
            raise OSError(int(found[1]), os.strerror(int(found[1]))) from error

    def _create(self, header: Header) -> None:
        import h5py

        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        with self._open("w") as file:
            image = file.create_dataset("image", header["shape"], header["dtype"], dcpl=layout)
            file.attrs["fastel"] = json.dumps(header)
            for name in ("format", "format_version", "pixel_size", "unit"):
                if header[name] is not None:
                    file.attrs[name] = header[name]
            if header["unit"] in _CENTIMETRES:  # where Fiji and ilastik look for the scale
                sizes = [header["slice_spacing"], header["pixel_size"], header["pixel_size"]]
                microns = 1e4 * _CENTIMETRES[header["unit"]]
                image.attrs["element_size_um"] = np.array(sizes) * microns

    def header(self) -> Header:
        with self._open() as file:
            return json.loads(file.attrs["fastel"])

    def _offset(self) -> int:
        with self._open() as file:
            return file["image"].id.get_offset()

    def read(self, start: int, stop: int) -> np.ndarray:
        with self._open() as file:
            image = file["image"]
            return image[start:stop] if image.ndim == 3 else image[()]


class Tiff(_SingleFile):
    def create(self, header: Header) -> None:
        import tifffile

        shape, dtype = header["shape"], np.dtype(header["dtype"])
        big = math.prod(shape) * dtype.itemsize > 2**32 - 2**27
        tags = _tiff_tags(header, "ZYX"[-len(shape) :])
        tifffile.imwrite(self.path, shape=shape, dtype=dtype, bigtiff=big, **tags)

    def _open(self) -> Any:
        import tifffile

        return tifffile.TiffFile(self.path)

    def header(self) -> Header:
        with self._open() as file:
            return json.loads(file.pages[0].description)["fastel"]

    def _offset(self) -> int:
        with self._open() as file:
            return file.pages[0].dataoffsets[0]

    def read(self, start: int, stop: int) -> np.ndarray:
        with self._open() as file:
            return file.asarray(key=range(start, stop))


class TiffFolder(Store):
    is_folder = True

    def create(self, header: Header) -> None:
        self.path.mkdir()
        _write_json(self.path / "fastel.json", header)

    def header(self) -> Header:
        return json.loads((self.path / "fastel.json").read_bytes())

    def _file(self, index: int) -> Path:
        return self.path / f"slice_{index:05d}.tif"

    def write(self, start: int, slices: np.ndarray) -> None:
        import tifffile

        tags = _tiff_tags(self.header(), "YX")
        for index, image in enumerate(slices, start):
            encoded = io.BytesIO()  # NumPy's own writing does not say that the disk is full
            tifffile.imwrite(encoded, image, **tags)
            self._file(index).write_bytes(encoded.getbuffer())

    def read(self, start: int, stop: int) -> np.ndarray:
        import tifffile

        images = []
        for index in range(start, stop):
            with tifffile.TiffFile(self._file(index)) as file:  # imread would expand * and ?
                images.append(file.asarray())
        return np.stack(images)


class Zarr(Store):
    is_folder = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            import zarr  # noqa: F401
        except ImportError:
            raise ImportError("Zarr needs the package zarr: pip install 'zarr>=3'") from None

    def _open(self, mode: str = "r") -> Any:
        import zarr

        return zarr.open_array(self.path, mode=mode)

    def create(self, header: Header) -> None:
        import zarr

        shape = tuple(header["shape"])
        zarr.create_array(
            self.path,
            shape=shape,
            dtype=header["dtype"],
            chunks=(1, *shape[-2:])[-len(shape) :],
            compressors=None,
            dimension_names=("z", "y", "x")[-len(shape) :],
            attributes={"fastel": header},
            zarr_format=3,
        )

    def header(self) -> Header:
        return self._open().attrs["fastel"]

    def write(self, start: int, slices: np.ndarray) -> None:
        array = self._open("r+")
        for index, image in enumerate(slices, start):  # one at a time: Zarr copies what it writes
            array[index if array.ndim == 3 else ...] = image

    def read(self, start: int, stop: int) -> np.ndarray:
        array = self._open()
        return array[start:stop] if array.ndim == 3 else array[...]

    def tidy(self) -> None:
        for leftover in self.path.rglob("*.partial"):
            leftover.unlink()


_BY_SUFFIX: dict[str, type[Store]] = {
    ".tif": Tiff,
    ".tiff": Tiff,
    ".npy": Npy,
    ".h5": Hdf5,
    ".hdf5": Hdf5,
    ".hdf": Hdf5,
    ".zarr": Zarr,
    "": TiffFolder,
}


def store_for(path: str | os.PathLike[str]) -> Store:
    """Return the store that a name asks for. Nothing on disk is touched."""
    name = os.fspath(path)
    target = Path(name).expanduser().resolve()
    kind = _BY_SUFFIX.get(Path(name).suffix.lower())
    if kind is not Zarr and (name.endswith(("/", os.sep)) or (kind is None and target.is_dir())):
        kind = TiffFolder
    if kind is None:
        raise ValueError(
            f"cannot tell the format of {name}: end the name in .tif, .h5, .npy or .zarr, "
            "or in / for a folder of TIFF files"
        )
    return kind(target)


def _write_json(path: Path, header: Header) -> None:
    path.write_text(json.dumps(header, indent=1) + "\n", encoding="ascii")


def _tiff_tags(header: Header, axes: str) -> dict[str, Any]:
    centimetres = _CENTIMETRES.get(header["unit"])
    density = 1 / (header["pixel_size"] * (centimetres or 1.0))
    tags = {
        "photometric": "minisblack",  # or three slices would be taken for colours
        "software": f"fastel {header['fastel_version']}",
        "metadata": {"axes": axes, "fastel": header},
    }
    if 2**-31 < density < 2**31:  # the tag is a ratio of 32-bit integers
        unit = "CENTIMETER" if centimetres else "NONE"
        tags |= {"resolution": (density, density), "resolutionunit": unit}
    return tags
