"""HDF5, NumPy and MATLAB files, and which of their arrays is which: by layout, or else by name."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from fastel._io.errors import ScanError, option, reading
from fastel._io.frames import InMemory, Raw, StoredArray, Unreadable
from fastel._io.read.angles import same_angles
from fastel._io.read.found import (
    Catalogue,
    Choices,
    Format,
    Found,
    Guess,
    assigned,
    group_of,
    leaf,
    listing,
    unit_of,
)
from fastel._io.read.layouts import read_dxchange, read_fips, read_nxtomo
from fastel._io.read.roles import role_of, words

# Each reads the settings by its own rule, and says whether the file is of its kind.
_LAYOUTS: tuple[Callable[[Found, Catalogue], bool], ...] = (
    read_nxtomo,
    read_dxchange,
    read_fips,
)
_BESIDE = {"mask": r"valid|mask", "background": r"delayeds?|randoms|background"}
_ANGLES = r"(rot(ation)?|tilt|proj(ection)?)?_?(theta|angle|tilt)s?_?(m?rad|deg)?(ians|rees)?"
_MOTOR = r"\w+_theta(_value)?"  # a beamline's own name for the rotation stage
_ABBREVIATION = 2  # letters; a name as short as "dc" is only a hint
_POSITIONS = r"(radial|positions?)(_\w+)?"
_PIXEL = r"(x_|actual_)?pixel_?size(_x)?(_(mm|um|nm|cm))?"
_SCALINGS = r".*(binning|magnification).*"  # which a pixel size may or may not include
_DATA = r"data|proj(ection)?s?|sino.*|prompts|counts|tomo"
# NeXus links one stack under several names; the detector's is the original.
_STANDARD = (r"/exchange/data", r".*/instrument/detector/data", r".*/data/data")


def identify(kind: str, catalogue: Catalogue, dataset: str | None) -> Found:
    """Pick the projections among a file's arrays, and the arrays that go with them."""
    data = _likeliest(catalogue) if dataset is None else _by_name(catalogue, dataset)
    found = Found(kind, data, catalogue=catalogue, any_order=kind != "HDF5")
    found.setup = replace(found.setup, emission=leaf(data.name) == "prompts")
    # Frames in another group belong to another scan, or to the detector's own set-up.
    guesses: dict[str, Guess] = {}
    for name, item in catalogue.arrays.items():
        role = _role(name) if item is not data and group_of(name) == group_of(data.name) else None
        if role in _BESIDE:
            found.parts.setdefault(role, item)
        elif role and _is_more_than_a_setting(item):
            guesses.setdefault(role, Guess(item, plain=len(leaf(name)) > _ABBREVIATION))
    found.guesses = assigned(guesses)
    found.angles = _angles(found, catalogue)
    for item in _near(catalogue, data, _POSITIONS)[:1]:
        found.parts["positions"] = item
    if not any(read(found, catalogue) for read in _LAYOUTS):
        _guess_pixel_size(found, catalogue)
    return found


def _role(name: str) -> str | None:
    """What an array is by its name, if it is not projections."""
    for part, names in _BESIDE.items():
        if re.fullmatch(names, leaf(name)):
            return part
    role = role_of(words(name.rsplit("/", 1)[-1]))
    # Among arrays, a reference is more often the true image than the open beam.
    return role.name if role and role.plain and not leaf(name).startswith("ref") else None


def _is_more_than_a_setting(item: StoredArray) -> bool:
    return item.size > 1 or isinstance(item, Unreadable)


def _by_name(catalogue: Catalogue, name: str) -> StoredArray:
    item = catalogue.get(name)
    if item is None:
        for link, broken in catalogue.arrays.items():
            if isinstance(broken, Unreadable) and f"/{name.strip('/')}/".startswith(link + "/"):
                broken.verify()
        held = listing(list(catalogue.arrays.values()))
        raise ScanError(f"{catalogue.path} has no dataset {name!r}; it holds {held}")
    return item


def _likeliest(catalogue: Catalogue) -> StoredArray:
    """The projections, by the most telling kind of name that the file has."""
    arrays = catalogue.arrays
    broken = [name for name, item in arrays.items() if isinstance(item, Unreadable)]
    images = [
        name
        for name, item in arrays.items()
        if len(item.shape) in (2, 3)
        and sum(size > 1 for size in item.shape) > 1
        and not _role(name)
    ]
    if "/exchange/data" in arrays:
        return arrays["/exchange/data"]
    for pattern in (*_STANDARD, rf"(.*/)?({_DATA})", ".*"):
        names = [name for name in images if re.fullmatch(pattern, name.lower())]
        names = [name for name in names if name.startswith(f"/{catalogue.entry}/")] or names
        if len(names) > 1 and _are_links([arrays[name] for name in names]):
            # The settings that go with the frames lie beside the instrument's name for them.
            names = [max(names, key=lambda name: "/instrument/" in name)]
        if len(names) > 1:
            raise ScanError(
                f"{catalogue.path} holds several arrays that could be the projections: name one "
                f"with {option('dataset')}: {listing([arrays[name] for name in names])}"
            )
        if names:
            return arrays[names[0]]
        # A broken link to a log of another device does not concern a stack that is there.
        stacks = [group_of(name) for name in images if len(arrays[name].shape) == 3]
        for name in broken:
            elsewhere = pattern not in _STANDARD and stacks and group_of(name) not in stacks
            if re.fullmatch(pattern, name.lower()) and not elsewhere:
                arrays[name].verify()
    raise ScanError(
        f"{catalogue.path} has no dataset of projections (such as /exchange/data); "
        f"it holds {listing(list(arrays.values()))}"
    )


def _are_links(items: list[StoredArray]) -> bool:
    if isinstance(items[0], InMemory):
        return False
    from fastel._io.read import hdf5

    return hdf5.are_one(items)


def _near(
    catalogue: Catalogue, data: StoredArray, pattern: str, lists: bool = True
) -> list[StoredArray]:
    """The arrays of a matching name that lie closest to the projections in the file's tree."""
    home = data.name.split("/")[:-1]

    def shared(item: StoredArray) -> int:
        pairs = zip(home, item.name.split("/")[:-1], strict=False)
        return len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))

    items = [
        item
        for item in catalogue.arrays.values()
        if item is not data and re.fullmatch(pattern, leaf(item.name))
        if _is_more_than_a_setting(item) or not lists
        if len(home) < 2 or shared(item) > 1  # within the entry
    ]
    closest = max(map(shared, items), default=0)
    return [item for item in items if shared(item) == closest]


def _angles(found: Found, catalogue: Catalogue) -> StoredArray | None:
    """The one list of angles that fits. Lists that differ are left for the user to choose from."""
    items = _near(catalogue, found.data, _ANGLES) or _near(catalogue, found.data, _MOTOR)
    fitting = [item for item in items if item.size in found.data.shape and item.size > 1]
    if len(fitting) < 2:
        return next(iter(fitting or items), None)
    lists = {item: item.whole().ravel().astype(float) for item in fitting}
    first, *others = [item for item, values in lists.items() if np.ptp(values) > 0] or fitting[:1]
    for other in others:
        if not same_angles(lists[first], lists[other], 1e-4):
            fault = f"{first.name} and {other.name} could be the angles: name one with "
            return Unreadable.of(first.path, first.name, fault + option("angles"))
    return first


def _guess_pixel_size(found: Found, catalogue: Catalogue) -> None:
    """Take a pixel size from an unknown layout only if nothing beside it gives another."""
    items = _near(catalogue, found.data, _PIXEL, lists=False)
    length = catalogue.length(*(item.name for item in items))
    if length is None:
        return
    group = group_of(items[0].name)
    height = catalogue.length(f"{group}y_pixel_size", f"{group}pixel_size_y")
    for name in catalogue.arrays:
        if group_of(name) != group or leaf(name) in ("y_pixel_size", "pixel_size_y"):
            continue
        other = catalogue.length(name) if re.search("pixel_?size", leaf(name)) else None
        scales = re.fullmatch(_SCALINGS, leaf(name)) and catalogue.number(name) != 1
        if scales or (other and not np.isclose(other.to(length.unit), length.value)):
            found.notes.append(f"no pixel size is taken: {name} may conflict with {items[0].name}")
            return
    found.pixel_size, found.unit = length.value, unit_of(items[0])
    if height and not np.isclose(height.to(length.unit), length.value):
        found.setup = replace(found.setup, row_pitch=height.to(length.unit))
    found.notes.append(f"pixel size from {items[0].name}")


def _read_hdf5(path: Path, choices: Choices) -> Found:
    from fastel._io.read import hdf5

    return identify("HDF5", hdf5.catalogue(path), choices.dataset)


def _is_hdf5(path: Path, start: bytes) -> bool:
    """An HDF5 file may follow a block of 512 bytes, or of a power of two times that."""
    places = (0, *(512 << power for power in range(5)))
    return any(start.startswith(b"\x89HDF\r\n\x1a\n", at) for at in places)


HDF5 = Format("HDF5, NeXus", _is_hdf5, _read_hdf5)


# NumPy's .npy and .npz. Pickled objects are never loaded.


def _read_array(path: Path, choices: Choices) -> Found:
    with reading(path, "a NumPy array"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    data = Raw(
        path, path.name, array.shape, array.dtype, array.offset, "F" if np.isfortran(array) else "C"
    )
    return Found("NumPy", data, any_order=True)


def _read_archive(path: Path, choices: Choices) -> Found:
    catalogue = Catalogue(path, {})
    with reading(path, "a NumPy archive"), path.open("rb") as file, np.load(file) as archive:
        for name in archive.files:
            try:
                with reading(path, f"a NumPy archive, at its array {name}"):
                    _collect(catalogue, name, archive[name])
            except ScanError as error:
                if "allow_pickle" not in str(error):
                    catalogue.arrays[name] = Unreadable.of(path, name, str(error))
    return identify("NumPy archive", catalogue, choices.dataset)


def _collect(catalogue: Catalogue, name: str, value: object) -> None:
    """Add an array or a text, or the fields of a structure."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "biuf":
        catalogue.arrays[name] = InMemory.of(catalogue.path, name, value)
    elif value.dtype.kind == "U" and value.size == 1:
        catalogue.texts[name] = value.item()
    elif value.dtype.names and value.size == 1:
        for key in value.dtype.names:
            _collect(catalogue, f"{name}/{key}", value.flat[0][key])


def _is_archive(path: Path, start: bytes) -> bool:
    return start.startswith(b"PK\x03\x04") and (b".npy" in start or path.suffix.lower() == ".npz")


NPY = Format(".npy", lambda path, start: start.startswith(b"\x93NUMPY"), _read_array)
NPZ = Format(".npz", _is_archive, _read_archive)


# MATLAB files of version 5, and of version 7.3, which is HDF5

_LONGEST_SETTING = 256  # characters; longer texts are not read


def _read_matlab(path: Path, choices: Choices) -> Found:
    with path.open("rb") as file:
        is_hdf5 = file.read(516).endswith(b"\x89HDF")
    if is_hdf5:
        return identify("MATLAB v7.3", _from_hdf5(path), choices.dataset)
    from scipy.io import loadmat

    catalogue = Catalogue(path, {})
    with reading(path, "a MATLAB file"), path.open("rb") as file:
        for name, value in loadmat(file).items():
            _collect(catalogue, name, value)
    return identify("MATLAB", catalogue, choices.dataset)


def _from_hdf5(path: Path) -> Catalogue:
    from fastel._io.read import hdf5

    catalogue = Catalogue(path, {})
    for name, item in hdf5.catalogue(path).arrays.items():
        if not isinstance(item, hdf5.Dataset) or name.startswith("/#"):
            continue
        if not item.is_text:
            chunks = item.chunks and item.chunks[::-1]
            catalogue.arrays[name] = replace(
                item, shape=item.shape[::-1], chunks=chunks, reverse=True
            )
        elif item.size <= _LONGEST_SETTING:
            catalogue.texts[name] = (
                item.whole().astype("<u2").tobytes().decode("utf-16-le", "replace")
            )
    return catalogue


MATLAB = Format("MATLAB", lambda path, start: start.startswith(b"MATLAB"), _read_matlab)
