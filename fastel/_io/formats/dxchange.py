"""The Data Exchange layout of HDF5, as the APS writes it."""

from __future__ import annotations

import numpy as np

from fastel._io.catalogue import Catalogue, Length, group_of
from fastel._io.found import Found, Listed

_INSTRUMENT = "/measurement/instrument/"
_OBJECTIVES = (_INSTRUMENT + "detection_system/objective/", _INSTRUMENT + "objective/")
_CAMERA = _INSTRUMENT + "detector/"


def read(found: Found, catalogue: Catalogue) -> bool:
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
