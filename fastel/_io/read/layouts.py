"""Known layouts of named arrays. Each reader says whether a file is of its kind."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fastel._io.errors import ScanError
from fastel._io.frames import StoredArray
from fastel._io.read.angles import named_unit
from fastel._io.read.found import (
    DARK,
    FLAT,
    PROJECTION,
    Catalogue,
    Found,
    Length,
    Listed,
    group_of,
    leaf,
    unit_of,
)
from fastel._io.scan import Unread, length_unit

# NXtomo: one stack of all frames, and a key that tells what each is

_NEGLIGIBLE = 0.25  # pixels by which taking a beam as parallel may displace a point
_AGREE = 0.01  # between the pixel at the sample and the detector's, after magnification
_STRAIGHT, _MOST_ROLL = 0.01, 45  # degrees


def read_nxtomo(found: Found, catalogue: Catalogue) -> bool:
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
    _read_placement(found, catalogue, entry, detector)
    return True


def _key(data: StoredArray, catalogue: Catalogue) -> tuple[str, StoredArray | None]:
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


def _read_placement(found: Found, catalogue: Catalogue, entry: str, detector: str) -> None:
    """How the detector is turned, and how the sample travels."""
    from fastel._io.read import hdf5

    moves = [
        (item, *move)
        for name, item in catalogue.arrays.items()
        if group_of(name) == detector + "transformations/" and isinstance(item, hdf5.Dataset)
        if (move := hdf5.transformation(item))
    ]
    # NeXus has y up and the beam along z. Before its version 3, nxtomo has z up and the beam on x.
    z_up = any("gravity" in (kind, leaf(item.name)) and down[2] for item, kind, down in moves)
    across, up, beam = (1, 2, 0) if z_up else (0, 1, 2)
    rows = columns = False
    for item, kind, about in moves:
        if kind != "rotation" or not (value := catalogue.number(item.name)):
            continue
        unit = named_unit(item.unit)
        degrees = math.degrees(value) if unit and unit.name == "radians" else value
        halves, single = round(degrees / 180), np.count_nonzero(about) == 1
        if halves % 2 and single:
            rows, columns = rows != (about[up] == 0), columns != (about[across] == 0)
        if abs(rest := degrees - 180 * halves) <= _STRAIGHT and (single or not halves % 2):
            continue
        if single and about[beam] and abs(rest) < _MOST_ROLL:
            found.setup = replace(found.setup, roll=math.radians(rest))
        else:
            reason = f"{item.name} turns the detector by {degrees:g} degrees"
            options = ("tilt_axis",) if single and about[beam] else ()
            found.setup = replace(
                found.setup, unread=Unread(reason, options).beside(found.setup.unread)
            )
    if not moves:
        rows, columns = (bool(catalogue.number(f"{detector}{axis}_flipped")) for axis in "yx")
    found.data = replace(found.data, mirrored=(bool(rows), bool(columns)))
    _read_travel(found, catalogue, entry, "z" if z_up else "yz")


def _read_travel(found: Found, catalogue: Catalogue, entry: str, upright: str) -> None:
    """A sample that moves steadily one way during the projections is on a helix.

    Writers disagree on which name is the vertical, so any of the `upright` ones is taken for it.
    """
    assert found.keys is not None
    near, far = found.setup.distances or (1.0, 0.0)
    for axis in "xyz":
        item = catalogue.get(f"{entry}sample/{axis}_translation")
        unit = item and unit_of(item)
        if not (item and unit and found.unit and found.pixel_size) or item.size != len(found.keys):
            continue
        path = item.whole().ravel()[found.keys == PROJECTION] * Length(1, unit).to(found.unit)
        if not np.ptp(path) > found.pixel_size * near / (near + far):
            continue
        steady = np.abs(np.diff(path)).sum() < 1.01 * np.ptp(path)
        if steady and axis in upright and found.setup.heights is None:
            found.setup = replace(found.setup, heights=path - path[0])
        else:
            reason = f"{item.name} moves the sample between the views"
            found.setup = replace(
                found.setup, unread=Unread(reason, ("align",)).beside(found.setup.unread)
            )


# Data Exchange, as the APS writes it

_INSTRUMENT = "/measurement/instrument/"
_OBJECTIVES = (_INSTRUMENT + "detection_system/objective/", _INSTRUMENT + "objective/")
_CAMERA = _INSTRUMENT + "detector/"


def read_dxchange(found: Found, catalogue: Catalogue) -> bool:
    """Read a file whose projections are in an /exchange group."""
    group = group_of(found.data.name)
    if not group.startswith("/exchange"):
        return False
    found.format = "DXchange"
    for role, name in (("flats", "data_white"), ("darks", "data_dark")):
        if item := catalogue.get(group + name):
            found.parts[role] = item
            found.guesses.pop(role, None)
    found.angles = catalogue.get(group + "theta") or found.angles
    if found.angles is None:
        origin = "the file lists no angles: 0:180 degrees assumed, as is standard"
        found.angles = Listed(np.array([0.0, 180.0]), origin, "degrees", is_range=True)
    pixel = _pixel_size(found, catalogue)
    if pixel is not None:
        found.pixel_size, found.unit = pixel.value, pixel.unit
    return True


def _pixel_size(found: Found, catalogue: Catalogue) -> Length | None:
    """The pixel at the sample. The camera's own is larger by the objective's magnification."""
    at_sample = catalogue.length(
        *(objective + "resolution" for objective in _OBJECTIVES),
        *(
            _CAMERA + name
            for name in ("actual_pixel_size_x", "actual_pixel_size", "x_actual_pixel_size")
        ),
        _INSTRUMENT + "sample/x_pixel_size",
    )
    names = ("pixel_size_x", "x_pixel_size", "pixel_size")
    places = (_CAMERA, group_of(found.data.name))
    camera = catalogue.length(*(place + name for place in places for name in names))
    if at_sample or not camera:
        return at_sample
    binning = catalogue.length(_CAMERA + "binning_x", _CAMERA + "x_binning") or Length(1, None)
    lens = catalogue.length(*(objective + "magnification" for objective in _OBJECTIVES))
    if lens is None and any(name.startswith(_OBJECTIVES) for name in catalogue.arrays):
        found.notes.append("no pixel size is taken: the objective's magnification is not given")
        return None
    return Length(camera.value * binning.value / (lens.value if lens else 1), camera.unit)


# The MATLAB structures of the Finnish Inverse Problems Society, such as those of HTC 2022

_OWN_KEYS = ("pixelSizePost", "binningPost", "distanceSourceOrigin")


def read_fips(found: Found, catalogue: Catalogue) -> bool:
    """Read a structure that has `parameters` beside its sinogram."""
    group = group_of(found.data.name) + "parameters/"
    if not catalogue.get(*(group + key for key in _OWN_KEYS)):
        return False

    def setting(name: str) -> float | None:
        length = catalogue.length(group + name)
        return length.value if length else None

    def text(name: str) -> str:
        return catalogue.texts.get(group + name, "")

    found.format = f"FIPS ({found.format})"
    if angles := catalogue.get(group + "angles"):
        angles.check_numeric()
        degrees = angles.whole().ravel().astype(float)  # by the layout's rule, however few
        found.angles = Listed(degrees, angles.name, "degrees", certain=True)
        if len(found.data.shape) == 3 and found.data.shape[1] == angles.size:
            found.data = replace(found.data, axes="columns,views,rows")
    # `pixelSize` is the detector's own, before the binning that was done afterwards.
    unbinned = setting("pixelSize")
    pitch = setting("pixelSizePost") or (unbinned and unbinned * (setting("binningPost") or 1))
    if pitch is None:
        return True
    found.pixel_size, found.unit = pitch, length_unit(text("distanceUnit"))
    near, whole = setting("distanceSourceOrigin"), setting("distanceSourceDetector")
    if near and whole and whole >= near and text("geometryType").lower() != "parallel":
        cone = len(found.data.shape) == 3 and text("geometryType").lower() == "cone"
        found.setup = replace(found.setup, distances=(near, whole - near), cone=cone)
    return True
