"""Units of length, and a scan's lengths as the user gives them."""

from __future__ import annotations

import re
from dataclasses import replace

from fastel._io.errors import NeedsOption, ScanError
from fastel._io.scan import Scan
from fastel._spelling import option

MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}
_SPELLINGS = {
    "m": r"m|met(er|re)s?",
    "cm": r"cm|centimet(er|re)s?",
    "mm": r"mm|millimet(er|re)s?",
    "um": "[u\u00b5\u03bc]m|microns?|micromet(er|re)s?",
    "nm": r"nm|nanomet(er|re)s?",
}


def length_unit(text: str) -> str | None:
    """The key of `MILLIMETRES` that a text spells, if any."""
    text = text.strip().lower()
    return next((unit for unit, names in _SPELLINGS.items() if re.fullmatch(names, text)), None)


def with_lengths(
    scan: Scan,
    *,
    unit: str | None = None,
    pixel_size: float | None = None,
    distances: tuple[float | None, float | None] = (None, None),
) -> Scan:
    """Put the user's lengths, which are in `unit` or mm, in the place of the file's.

    In the result all lengths have one unit, and `pixel_size` is measured on the detector if there
    are `setup.distances`.
    """
    given = distances != (None, None)
    if unit is None and pixel_size is None and not given:
        return scan
    if pixel_size is not None and scan.positions is not None:
        raise ScanError(
            f"the file lists the position of each bin, so {option('pixel_size')} cannot apply"
        )
    unitless, unit = scan.unit is None and scan.setup.distances is None, unit or "mm"
    scan = _converted(scan, unit)
    setup, pitch = scan.setup, pixel_size or scan.pixel_size
    if given:
        stored = setup.distances or (None, None)
        near, far = (
            old if new is None else new for old, new in zip(stored, distances, strict=True)
        )
        if near is None or far is None:
            raise ScanError(
                f"a fan beam needs both {option('source_origin')} and {option('origin_detector')}"
            )
        if unitless and pixel_size is None:
            raise NeedsOption(
                f"a fan beam needs {option('pixel_size')}, the width of a pixel on the detector"
            )
        magnified = setup.axis_pixel and setup.axis_pixel * (near + far) / near
        pitch = pixel_size or setup.detector_pixel or magnified or pitch
        setup = replace(setup, distances=(near, far))
    if setup.row_pitch and pitch and scan.pixel_size:  # pixels keep their shape
        setup = replace(setup, row_pitch=setup.row_pitch * pitch / scan.pixel_size)
    has_length = pitch is not None or (scan.positions is not None and not unitless)
    return replace(scan, pixel_size=pitch, unit=unit if has_length else None, setup=setup)


def _converted(scan: Scan, unit: str) -> Scan:
    """The scan in another unit. Lengths that have none are taken to be in it."""
    scale, setup = MILLIMETRES[scan.unit or unit] / MILLIMETRES[unit], scan.setup
    setup = replace(
        setup,
        distances=setup.distances and (setup.distances[0] * scale, setup.distances[1] * scale),
        row_pitch=setup.row_pitch and setup.row_pitch * scale,
        detector_pixel=setup.detector_pixel and setup.detector_pixel * scale,
        axis_pixel=setup.axis_pixel and setup.axis_pixel * scale,
        radii=None if setup.radii is None else setup.radii * scale,
    )
    return replace(
        scan,
        pixel_size=scan.pixel_size and scan.pixel_size * scale,
        positions=None if scan.positions is None else scan.positions * scale,
        unit=unit,
        setup=setup,
    )
