"""The formats of stored volumes. A new one is a `VolumeStore`, and its line in `_BY_ENDING`."""

from __future__ import annotations

import io
import json
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from fastel._checks import Array
from fastel._io.errors import require
from fastel._io.scan import PathLike, length_unit
from fastel._io.write.store import (
    Header,
    HeaderFirst,
    SingleFile,
    VolumeStore,
    versioned,
    voxel,
    write_json,
)

if TYPE_CHECKING:
    import h5py
    import zarr
    from mrcfile.mrcmemmap import MrcMemmap
    from tifffile import TiffFile, TiffTag

LARGE = 2**32 - 2**27  # bytes of pixels; beyond them the offsets of pages would not fit
_DESCRIPTION, _PRIVATE = 270, 65000  # the codes of tags
_HEADER_BYTES, _LINE = 1024, 80  # an extended header of text comes in lines
_EXTENSION_AT = 352  # its size and its code come first, in 8 bytes
_LONGEST_SIDE = 2**15 - 1
_LEVEL = "0"  # the only one of OME-Zarr's pyramid
_OME_UNITS = {
    "m": "meter",
    "cm": "centimeter",
    "mm": "millimeter",
    "um": "micrometer",
    "nm": "nanometer",
}


class Npy(SingleFile):
    """NumPy's format has no room for metadata, so a JSON file goes beside it."""

    def companions(self) -> list[Path]:
        return [self.path.with_name(self.path.name + ".json")]

    def create(self, header: Header) -> None:
        self.amend(versioned(header, 1))
        np.lib.format.open_memmap(self.path, "w+", header["dtype"], tuple(header["shape"]))

    def header(self) -> Header:
        return json.loads(self.companions()[0].read_bytes())

    def amend(self, header: Header) -> None:
        write_json(self.companions()[0], header)

    def offset(self) -> int:
        return np.load(self.path, mmap_mode="r").offset


class Hdf5(SingleFile):
    """The contiguous dataset /image, with the header as an attribute of the root."""

    @contextmanager
    def _open(self, mode: str = "r") -> Iterator[h5py.File]:
        import h5py

        try:
            # Cluster file systems often lack HDF5's locks, and no reader clashes with a writer.
            with h5py.File(self.path, mode, locking=False) as file:
                yield file
        except RuntimeError as error:  # how h5py reports a full disk when it closes a file
            if not (found := re.search(r"errno = (\d+)", str(error))):
                raise
            raise OSError(int(found[1]), os.strerror(int(found[1]))) from error

    def create(self, header: Header) -> None:
        import h5py

        header = versioned(header, 1)
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        with self._open("w") as file:
            image = file.create_dataset("image", header["shape"], header["dtype"], dcpl=layout)
            file.attrs["fastel"] = json.dumps(header)
            for name in ("format", "format_version", "pixel_size", "unit"):
                if header[name] is not None and str(header[name]).isprintable():
                    file.attrs[name] = header[name]
            microns, known = voxel(header, "um")
            if known:  # where Fiji and ilastik look for the scale
                image.attrs["element_size_um"] = microns

    def header(self) -> Header:
        with self._open() as file:
            return json.loads(file.attrs["fastel"])

    def amend(self, header: Header) -> None:
        with self._open("r+") as file:
            file.attrs["fastel"] = json.dumps(header)

    def offset(self) -> int:
        with self._open() as file:
            return file["image"].id.get_offset()

    def read(self, start: int, stop: int) -> Array:
        with self._open() as file:  # which also serves a file that was repacked since
            image = file["image"]
            return image[start:stop] if image.ndim == 3 else image[()]


def _is_large(header: Header) -> bool:
    """Whether it needs ImageJ's layout. ImageJ opens no float64, so that is left to BigTIFF."""
    return header["dtype"] == "float32" and 4 * math.prod(header["shape"]) > LARGE


def _described(header: Header, shape: list[int]) -> bytes:
    """The header within the description that tifffile reads shapes from."""
    return json.dumps({"shape": shape, "axes": "ZYX"[-len(shape) :], "fastel": header}).encode()


def _for_imagej(header: Header, count: int) -> bytes:
    """ImageJ's own description. Its unit is that of the resolution tags."""
    (spacing, _, _), known = voxel(header, "cm")
    # ImageJ reads this as Java properties, where any other character may have a meaning.
    units = ("cm" if known else header["unit"] or "pixel").encode("utf-16-be", "replace")
    unit = "".join(
        chr(code) if re.match("[A-Za-z]", chr(code)) else f"\\u{code:04x}"
        for code in np.frombuffer(units, ">u2").tolist()
    )
    stack = f"images={count}\nslices={count}\n" * (count > 1)
    return f"ImageJ=1.11a\n{stack}unit={unit}\nspacing={spacing!r}\nloop=false\n".encode()


def _write_tiff(
    target: Path | IO[bytes], header: Header, text: bytes, count: int, image: Array | None = None
) -> None:
    """Write an image, or lay out a stack of `count` of them.

    ImageJ reads the last description and other programs the first, so there is one for each. It
    reads no BigTIFF: its own large stacks describe one page, and the other slices follow that.
    """
    import tifffile

    (_, height, width), known = voxel(header, "cm")
    density = (1 / width, 1 / height)
    fits = all(2**-31 < value < 2**31 for value in density)  # the tags are ratios of 32 bits
    large, imagej = image is None and _is_large(header), _for_imagej(header, count)
    shape = tuple(header["shape"][-2 if large or image is not None else 0 :])
    tifffile.imwrite(
        target,
        image,
        shape=shape,
        dtype=header["dtype"],
        bigtiff=image is None and header["dtype"] == "float64" and 8 * math.prod(shape) > LARGE,
        photometric="minisblack",  # or three slices would be taken for colours
        software=f"fastel {header['fastel_version']}",
        metadata=None if large else {"room": " " * len(imagej)},  # for a second description
        description=imagej if large else text,
        extratags=[(_PRIVATE, "s", 0, text, True)] * large,
        resolution=density if fits else None,
        resolutionunit="CENTIMETER" if known and fits else "NONE",
    )
    if not large:
        with tifffile.TiffFile(target, mode="r+b", offset=0) as file:
            file.pages[0].tags.getall(_DESCRIPTION)[-1].overwrite(imagej)


def _open_tiff(path: Path) -> TiffFile:
    import tifffile

    return tifffile.TiffFile(path)  # imread would expand * and ?


class Tiff(HeaderFirst):
    """A page for each slice, calibrated for ImageJ."""

    def create(self, header: Header) -> None:
        super().create(versioned(header, 2 if _is_large(header) else 1))

    def lay_out(self, header: Header, text: bytes) -> None:
        _write_tiff(self.path, header, text, math.prod(header["shape"][:-2]))

    def encode(self, header: Header) -> bytes:
        return _described(header, header["shape"])

    def decode(self, text: bytes) -> Header:
        return json.loads(text)["fastel"]

    def field(self) -> tuple[int, int]:
        with _open_tiff(self.path) as file:
            tags = file.pages[0].tags
            tag: TiffTag = tags.get(_PRIVATE) or tags[_DESCRIPTION]
            return tag.valueoffset, tag.count - 1

    def offset(self) -> int:
        with _open_tiff(self.path) as file:
            return file.pages[0].dataoffsets[0]


class TiffFolder(VolumeStore):
    """A file for each slice, and one for the header."""

    is_folder = True

    def create(self, header: Header) -> None:
        self.path.mkdir()
        self.amend(versioned(header, 1))

    def header(self) -> Header:
        return json.loads((self.path / "fastel.json").read_bytes())

    def amend(self, header: Header) -> None:
        write_json(self.path / "fastel.json", header)

    def owns(self, entry: Path) -> bool:
        return entry.name == "fastel.json" or entry.match("slice_*[0-9].tif")

    def _file(self, index: int) -> Path:
        return self.path / f"slice_{index:05d}.tif"

    def write(self, start: int, slices: Array) -> None:
        header = self.header()
        text = _described(header, header["shape"][-2:])
        for index, image in enumerate(slices, start):
            encoded = io.BytesIO()  # NumPy's own writing does not say that the disk is full
            _write_tiff(encoded, header, text, 1, image)
            self._file(index).write_bytes(encoded.getbuffer())

    def read(self, start: int, stop: int) -> Array:
        images = []
        for index in range(start, stop):
            with _open_tiff(self._file(index)) as file:
                images.append(file.asarray())
        return np.stack(images)


class Mrc(HeaderFirst):
    """MRC2014, with the header as text in the extended header.

    Rows are in the order of the array, so viewers with y upwards show the first lowest.
    """

    def check(self, header: Header) -> None:
        if header["dtype"] != "float32":
            raise ValueError(f"MRC cannot hold {header['dtype']}: use float32, or another format")

    def create(self, header: Header) -> None:
        super().create(versioned(header, 2))

    def lay_out(self, header: Header, text: bytes) -> None:
        import mrcfile

        text += b" " * (-len(text) % _LINE)
        extended = np.frombuffer(text, "V1")
        nanometres, known = voxel(header, "nm")
        shape = tuple(header["shape"])
        with mrcfile.new_mmap(
            self.path, shape, mrc_mode=2, overwrite=True, extended_header=extended, exttyp=b"MRCO"
        ) as file:
            file.voxel_size = tuple(side * (10 if known else 1) for side in nanometres[::-1])
            file.header.label[0] = f"fastel {header['fastel_version']}".ljust(_LINE)

    def _open(self, mode: str = "r") -> MrcMemmap:
        import mrcfile

        return mrcfile.mmap(self.path, mode)

    def field(self) -> tuple[int, int]:
        with self._open() as file:
            return _HEADER_BYTES, int(file.header.nsymbt)

    def offset(self) -> int:
        return sum(self.field())

    def finish(self) -> None:
        """Record the range and the spread of the values, by which viewers set their contrast."""
        images = (self.read(at, at + 1) for at in range(math.prod(self.header()["shape"][:-2])))
        low, high, mean, variance = np.array(
            [(one.min(), one.max(), one.mean(dtype=float), one.var(dtype=float)) for one in images]
        ).T
        with self._open("r+") as file:
            file.header.dmin, file.header.dmax = low.min(), high.max()
            file.header.dmean, file.header.rms = mean.mean(), np.sqrt(variance.mean() + mean.var())


class Nifti(HeaderFirst):
    """NIfTI-1, with the header as a comment. Its array is (columns, rows, slices)."""

    def __init__(self, path: Path) -> None:
        require("nibabel", "NIfTI")
        super().__init__(path)

    def check(self, header: Header) -> None:
        if max(header["shape"]) > _LONGEST_SIDE:
            raise ValueError(f"NIfTI holds no side beyond {_LONGEST_SIDE}: use another format")

    def create(self, header: Header) -> None:
        super().create(versioned(header, 2))

    def lay_out(self, header: Header, text: bytes) -> None:
        import nibabel

        sides, known = voxel(header, "mm")
        shape = np.array([1, *header["shape"]][-3:][::-1])
        # Seen from the feet: columns lead to the left, rows to the back and slices to the feet.
        affine = np.diag([*(-np.array(sides[::-1])), 1.0])
        affine[:3, 3] = (shape - 1) / 2 * sides[::-1]
        own = nibabel.Nifti1Header()
        own.set_data_shape(header["shape"][::-1])
        own.set_data_dtype(header["dtype"])
        own.set_qform(affine, "scanner")
        own.set_sform(affine, "scanner")
        own.set_xyzt_units("mm" if known else "unknown")
        own["descrip"] = f"fastel {header['fastel_version']}"
        text += b" " * (-(len(text) + 8) % 16)  # or it would be filled up with zeros
        own.extensions.append(nibabel.nifti1.Nifti1Extension("comment", text))
        with open(self.path, "wb") as file:
            own.write_to(file)

    def field(self) -> tuple[int, int]:
        (size,) = np.fromfile(self.path, np.int32, 1, offset=_EXTENSION_AT).tolist()
        return _EXTENSION_AT + 8, max(0, size - 8)

    def offset(self) -> int:
        return sum(self.field())


class Zarr(VolumeStore):
    """A Zarr 3 array, with a chunk for each slice."""

    is_folder = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        require("zarr", "Zarr", "'zarr>=3'")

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


_BY_ENDING: tuple[tuple[type[VolumeStore], tuple[str, ...]], ...] = (  # the first that fits counts
    (Tiff, (".tif", ".tiff")),
    (Hdf5, (".h5", ".hdf5", ".hdf")),
    (Npy, (".npy",)),
    (Mrc, (".mrc", ".rec")),
    (Nifti, (".nii",)),
    (OmeZarr, (".ome.zarr",)),
    (Zarr, (".zarr",)),
)


def store_for(path: PathLike) -> VolumeStore:
    """Return the store that a name asks for. Nothing on disk is touched."""
    name = os.fspath(path)
    target, last = Path(name).expanduser().resolve(), Path(name).name.lower()
    kind = next((kind for kind, endings in _BY_ENDING if last.endswith(endings)), None)
    if kind and (kind.is_folder or not name.endswith(("/", os.sep))):
        return kind(target)
    if name.endswith(("/", os.sep)) or not Path(name).suffix or target.is_dir():
        return TiffFolder(target)
    if last.endswith(".gz"):
        raise ValueError(
            f"{name} cannot be filled slice by slice: leave out .gz, and compress it after"
        )
    raise ValueError(
        f"cannot tell the format of {name}: end the name in "
        f"{', '.join(endings[0] for _, endings in _BY_ENDING)}, or in / for a folder of TIFF files"
    )
