"""The MATLAB structures of the Finnish Inverse Problems Society, such as those of HTC 2022."""

from __future__ import annotations

from dataclasses import replace

from fastel._io.catalogue import Catalogue, group_of
from fastel._io.found import Found
from fastel._io.lengths import length_unit

_OWN_KEYS = ("pixelSizePost", "binningPost", "distanceSourceOrigin")


def read(found: Found, catalogue: Catalogue) -> bool:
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
        found.angles = angles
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
