"""The NXtomo layout of NeXus: one stack of all frames, and a key that tells what each is."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fastel._io.angle_units import named_unit
from fastel._io.catalogue import Catalogue, group_of
from fastel._io.errors import ScanError
from fastel._io.found import DARK, FLAT, PROJECTION, Found
from fastel._io.stored import Stored

_NEGLIGIBLE = 0.25  # pixels by which taking a beam as parallel may displace a point
_AGREE = 0.01  # between the pixel at the sample and the detector's, after magnification


def read(found: Found, catalogue: Catalogue) -> bool:
    """Read a file that has an `image_key` in the entry of its projections."""
    entry, key = _key(found.data, catalogue)
    if key is None:
        return False
    found.data.verify()
    keys = key.whole().ravel()
    if len(found.data.shape) != 3 or len(keys) != found.data.shape[0]:
        raise ScanError(
            f"{key.name} in {key.path} lists {len(keys)} frames, "
            f"but {found.data.name} has shape {found.data.shape}"
        )
    if not (keys == PROJECTION).any():
        raise ScanError(f"{key.name} in {key.path} marks no frame as a projection (key 0)")
    found.format, found.keys = "NXtomo", keys
    if skipped := np.count_nonzero(~np.isin(keys, (PROJECTION, FLAT, DARK))):
        found.notes.append(f"left out {skipped} alignment or invalid frames")
    for role, value in (("flats", FLAT), ("darks", DARK)):
        if (keys == value).any():
            found.guesses.pop(role, None)
    angles = (f"{entry}{group}/rotation_angle" for group in ("sample", "data"))
    found.angles = catalogue.get(*angles) or found.angles
    detector = f"{entry}instrument/detector/"
    if not any(name.startswith(detector) for name in catalogue.arrays):
        detector = group_of(key.name)
    _read_lengths(found, catalogue, entry, detector)
    found.data = replace(found.data, mirrored=_flips(found, catalogue, detector))
    return True


def _key(data: Stored, catalogue: Catalogue) -> tuple[str, Stored | None]:
    """The entry's name with its slash, and the key. The control key also marks alignment frames."""
    group = group_of(data.name)
    entry = group.split("instrument/")[0] if "instrument/" in group else group_of(group[:-1])
    groups = (group, f"{entry}instrument/detector/", f"{entry}data/")
    names = [at + name for name in ("image_key_control", "image_key") for at in groups]
    # Some beamlines give the key a group of its own, anywhere in the entry.
    within = group if entry == "/" else entry
    names += [n for n in catalogue.arrays if n.startswith(within) and n.endswith("/image_key")]
    return entry, catalogue.get(*names)


def _read_lengths(found: Found, catalogue: Catalogue, entry: str, detector: str) -> None:
    """The pixel at the sample for a parallel beam, and the detector's with distances for a fan."""
    at_sample = catalogue.length(f"{entry}sample/x_pixel_size")
    place = f"{entry}sample/" if at_sample else detector
    own = catalogue.length(detector + "x_pixel_size")
    stated = at_sample or own
    if stated is None:
        return
    unit = stated.unit
    near = catalogue.length(f"{entry}instrument/source/distance", signed=True)
    far = catalogue.length(detector + "distance")
    distances = None
    if unit and near and far and near.unit and far.unit:
        distances = (near.to(unit), far.to(unit))
    zoom = sum(distances) / distances[0] if distances else 1.0
    pitch = stated.value * zoom if at_sample else stated.value
    # Where they disagree, the detector's is that of a camera behind a lens.
    if own and distances and not math.isclose(own.to(unit), pitch, rel_tol=_AGREE):
        own = None
    half = found.data.shape[2] / 2
    if distances and half * half * pitch / sum(distances) < _NEGLIGIBLE:
        distances, pitch = None, stated.value if at_sample else pitch / zoom
    height = catalogue.length(place + "y_pixel_size")
    aspect = height.to(unit) / stated.value if height else 1.0
    found.pixel_size, found.unit = pitch, unit
    found.setup = replace(
        found.setup,
        distances=distances,
        row_pitch=None if math.isclose(aspect, 1, rel_tol=1e-3) else pitch * aspect,
        detector_pixel=own.to(unit) if own else None,
        axis_pixel=at_sample.value if at_sample else None,
    )


def _flips(found: Found, catalogue: Catalogue, detector: str) -> tuple[bool, bool]:
    """Whether rows and columns are mirrored: by half turns, or in older files by flags."""
    from fastel._io import hdf5

    rows = columns = False
    turns = [
        i for name, i in catalogue.arrays.items() if group_of(name) == detector + "transformations/"
    ]
    for item in turns:
        value = catalogue.number(item.name)
        if not value or not isinstance(item, hdf5.Dataset):
            continue
        about = hdf5.rotation_axis(item)
        if about is None:
            continue
        unit = named_unit(item.unit)
        degrees = math.degrees(value) if unit and unit.name == "radians" else value
        if math.isclose(degrees % 360, 180, abs_tol=0.01) and np.count_nonzero(about) == 1:
            rows, columns = rows != (about[1] == 0), columns != (about[0] == 0)
        elif degrees % 360:
            found.notes.append(f"the detector's rotation {item.name} is not applied")
    if not turns:
        rows, columns = (bool(catalogue.number(f"{detector}{axis}_flipped")) for axis in "yx")
    return bool(rows), bool(columns)
