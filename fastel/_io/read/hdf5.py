"""Datasets in HDF5 files, with the links and virtual sources behind them checked."""

from __future__ import annotations

import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, reading
from fastel._io.frames import Box, StoredArray, Unreadable
from fastel._io.read.found import Catalogue

_MAX_DEPTH = 12  # links may form cycles


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_sieve_buf_size(mmap.PAGESIZE)  # or it reads 64 KiB for each row of each frame
    with (
        reading(path, "HDF5"),
        h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY, access)) as file,
    ):
        yield file


def _missing_filters(dataset: h5py.Dataset) -> list[int]:
    plist = dataset.id.get_create_plist()
    codes = (plist.get_filter(index)[0] for index in range(plist.get_nfilters()))
    return [code for code in codes if not h5py.h5z.filter_avail(code)]


def _decodable(dataset: h5py.Dataset) -> h5py.Dataset:
    """Register Blosc, LZ4, bitshuffle and other filters, if it or its sources may need them."""
    if dataset.is_virtual or _missing_filters(dataset):
        import hdf5plugin  # noqa: F401
    return dataset


@dataclass(frozen=True, eq=False)
class Dataset(StoredArray):
    """An HDF5 dataset."""

    reverse: bool = False  # MATLAB stores its axes last to first
    is_text: bool = False  # and its characters as numbers

    def read(self, box: Box) -> Array:
        with _opened(self.path) as file:
            dataset = _decodable(file[self.name])
            return np.asarray(dataset[box[::-1]]).T if self.reverse else np.asarray(dataset[box])

    def verify(self) -> list[Path]:
        with _opened(self.path) as file:
            dataset = _decodable(file[self.name])
            files = [self.path, *_sources(dataset, 0)]
            if dataset.size:
                dataset[(0,) * dataset.ndim], dataset[(-1,) * dataset.ndim]
        return files


def catalogue(path: Path) -> Catalogue:
    """The numeric datasets of a file by their full names, through links of any kind."""
    with _opened(path) as file:
        entry = _text(file.attrs.get("default", ""))
        return Catalogue(path, dict(_walk(path, file, "", ())), entry=entry)


def transformation(item: Dataset) -> tuple[str, Array] | None:
    """The type of a NeXus transformation, such as "rotation", and its vector."""
    with _opened(item.path) as file:
        attributes = file[item.name].attrs
        vector = np.ravel(attributes.get("vector", ()))
        usable = vector.shape == (3,) and vector.dtype.kind in "iuf" and vector.any()
        return (_text(attributes.get("transformation_type")), vector) if usable else None


def are_one(items: list[StoredArray]) -> bool:
    """Whether these names of one file are all links to the same dataset."""
    if not all(isinstance(item, Dataset) for item in items):
        return False
    with _opened(items[0].path) as file:
        first, *others = (file[item.name] for item in items)
        return all(other == first for other in others)


def _text(value: object) -> str:
    if isinstance(value, np.ndarray):
        return ":".join(map(_text, value.ravel()))
    if isinstance(value, str):  # h5py escapes bytes that are not UTF-8
        value = value.encode("utf-8", "surrogateescape")
    if not isinstance(value, bytes):
        return ""
    try:
        return value.decode().strip()
    except UnicodeDecodeError:
        return value.decode("latin-1").strip()


def _walk(
    path: Path, group: h5py.Group, prefix: str, parents: tuple[h5py.Group, ...]
) -> Iterator[tuple[str, StoredArray]]:
    for key in group:
        name = f"{prefix}/{key}"
        try:
            item = group[key]
            if isinstance(item, h5py.Group):
                if item not in parents and len(parents) < _MAX_DEPTH:
                    yield from _walk(path, item, name, (*parents, group))
            elif (
                isinstance(item, h5py.Dataset)
                and item.shape is not None
                and item.dtype.kind in "biuf"
            ):
                yield name, _described(path, name, item)
        except (KeyError, OSError, RuntimeError, TypeError, ValueError):
            fault = f"{name} in {path} cannot be opened: {_dead_end(group, key)}"
            yield name, Unreadable.of(path, name, fault)


def _described(path: Path, name: str, item: h5py.Dataset) -> Dataset:
    microns = np.ravel(item.attrs.get("element_size_um", ()))
    sized = microns.shape == (3,) and microns.dtype.kind in "iuf"
    return Dataset(
        path,
        name,
        item.shape,
        item.dtype,
        is_text=_text(item.attrs.get("MATLAB_class")) == "char",
        unit=_text(item.attrs.get("units", item.attrs.get("unit"))),
        axes=_text(item.attrs.get("axes")),
        # The sources of a virtual dataset are usually compressed frame by frame.
        chunks=(1, *item.shape[1:]) if item.is_virtual else item.chunks,
        voxel=tuple((microns / 1000).tolist()) if sized else None,
    )


def _dead_end(group: h5py.Group, name: str, depth: int = 0) -> str:
    """Say why a name cannot be opened, following it to the link that breaks."""
    node = group.file if name.startswith("/") else group
    for key in filter(None, name.split("/")):
        link = None
        try:
            link = node.get(key, getlink=True)
            node = node[key]
        except (KeyError, OSError, RuntimeError):
            if isinstance(link, h5py.ExternalLink):
                if _locate(link.filename, node.file, "HDF5_EXT_PREFIX") is None:
                    return f"the linked file {link.filename} is missing"
                return f"the linked file {link.filename} is damaged or has no {link.path}"
            if isinstance(link, h5py.SoftLink) and depth < _MAX_DEPTH:
                return _dead_end(node, link.path, depth + 1)
            return f"{group.file.filename} has no {name}"
    return "it is damaged, or of a type that h5py does not read"


def _locate(name: str, parent: h5py.File, variable: str) -> Path | None:
    """Find a file that another refers to, in the places where the HDF5 library looks."""
    if name == ".":
        return Path(parent.filename)
    wanted, home = Path(name), Path(parent.filename).parent
    if wanted.is_absolute():
        if wanted.is_file():
            return wanted
        wanted = Path(wanted.name)
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(home)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), home, Path.cwd()]
    folders.append(Path(parent.filename).resolve().parent)
    return next((folder / wanted for folder in folders if (folder / wanted).is_file()), None)


def _sources(dataset: h5py.Dataset, depth: int) -> list[Path]:
    """The files behind a dataset. HDF5 reads absent data as zeros, so each is checked."""
    home = Path(dataset.file.filename)
    where = f"{dataset.name} in {home}"
    if not dataset.is_virtual:
        _check_stored(dataset, where)
        return [home.resolve()]
    if depth > _MAX_DEPTH:
        raise ScanError(f"the virtual dataset {where} refers to itself")
    files, plist = [home.resolve()], dataset.id.get_create_plist()
    if not plist.get_virtual_count():
        raise ScanError(f"the virtual dataset {where} has no sources")
    seen: dict[tuple[str, str], int] = {}
    for index in range(plist.get_virtual_count()):
        # In a name, "%b" counts the files of a growing series; the first must exist.
        file_name, name = (
            "%".join(part.replace("%b", "0") for part in text.split("%%"))
            for text in (plist.get_virtual_filename(index), plist.get_virtual_dsetname(index))
        )
        path = _locate(file_name, dataset.file, "HDF5_VDS_PREFIX")
        if path is None:
            raise ScanError(
                f"the source file {file_name} of the virtual dataset {where} is missing, "
                f"so its frames would read as zeros"
            )
        if (file_name, name) not in seen:
            with _opened(path) as file:
                source = file.get(name)
                if not isinstance(source, h5py.Dataset):
                    raise ScanError(f"a source of {where} is missing: {_dead_end(file, name)}")
                files += _sources(source, depth + 1)
                seen[file_name, name] = source.size
        if seen[file_name, name] < _mapped(plist, index):
            raise ScanError(f"{name} in {path} holds fewer frames than {where} takes from it")
    return files


def _mapped(plist: h5py.h5p.PropDCID, index: int) -> int:
    """How many values one source gives to a virtual dataset; 0 if that has no limit."""
    space = plist.get_virtual_vspace(index)
    if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab():
        _, _, count, block = space.get_regular_hyperslab()
        if h5py.h5s.UNLIMITED in (*count, *block):
            return 0
    return int(space.get_select_npoints())


def _check_stored(dataset: h5py.Dataset, where: str) -> None:
    if codes := _missing_filters(dataset):
        raise ScanError(
            f"{where} is compressed with HDF5 filter {codes[0]}, which is not installed"
        )
    has_frames = dataset.ndim > 1 and dataset.size > 0 and not dataset.external
    if has_frames and dataset.id.get_storage_size() == 0:
        raise ScanError(f"{where} was created, but no data were written to it")
