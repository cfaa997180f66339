"""The options that `info` and `reconstruct` share. Nothing heavy is imported here."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable

MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}


def _number(kind: type, wanted: str, accepts: Callable[[float], bool]) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and accepts(value)):
            raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")
        return value

    return parse


count = _number(int, "a whole number above zero", lambda value: value > 0)
finite = _number(float, "a number", lambda value: True)
positive = _number(float, "a number above zero", lambda value: value > 0)
non_negative = _number(float, "zero or more", lambda value: value >= 0)
_whole = _number(int, "a whole number, zero or more", lambda value: value >= 0)


def or_auto(parse: Callable[[str], float]) -> Callable[[str], float | None]:
    """Let a number also be given as ``auto``."""
    return lambda text: None if text == "auto" else parse(text)


def _slices(text: str) -> slice:
    try:
        parts = [int(part) if part.strip() else None for part in text.split(":")]
        wanted = slice(*parts) if len(parts) > 1 else slice(int(text), int(text) + 1 or None)
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError(
            f"must be ROW or START:STOP[:STEP], not {text!r}"
        ) from None
    if wanted.step is not None and wanted.step < 1:
        raise argparse.ArgumentTypeError("the step must be at least 1")
    return wanted


def add_scan_options(parser: argparse.ArgumentParser) -> None:
    """Add the input, and all that says how to read and correct it."""
    parser.add_argument(
        "input",
        metavar="INPUT",
        help="an HDF5 (DXchange, NXtomo), TIFF, PNG, .npy, .npz, .mat or MRC file, "
        "a folder of images, or a quoted pattern such as 'scan/proj_*.tif'",
    )
    add = parser.add_argument_group(
        "reading (needed only where the file does not tell)"
    ).add_argument
    add("--dataset", metavar="NAME", help="the array that holds the projections")
    add("--flats", metavar="PATH", help="open-beam frames: a dataset, file, folder or pattern")
    add("--darks", metavar="PATH", help="dark frames, likewise")
    add("--angles", metavar="SPEC", help="a range in degrees such as 0:180, a file, or a dataset")
    add("--angle-unit", choices=("degrees", "radians"), help="the unit of the angles")
    add(
        "--endpoint",
        action=argparse.BooleanOptionalAction,
        help="whether the last view lies at the end of the range",
    )
    add("--axes", metavar="ORDER", help="as stored, such as columns,views or rows,views,columns")
    add(
        "--data",
        choices=("intensity", "attenuation", "emission"),
        help="what the values are: transmitted intensity, its -log, or emitted counts",
    )
    add(
        "--noise",
        choices=("gaussian", "transmission", "poisson"),
        help="the same everywhere (default for attenuation), stronger where few photons pass "
        "(for intensity), or that of counts (for emission)",
    )

    add = parser.add_argument_group("geometry").add_argument
    add(
        "--center",
        type=or_auto(finite),
        metavar="COLUMN",
        help="the axis, from 0 at the first pixel's centre, before binning (default: found)",
    )
    add("--pixel-size", type=positive, metavar="LENGTH", help="the width of a detector pixel")
    add("--unit", choices=tuple(MILLIMETRES), help="of every length given (default: mm)")
    add("--source-origin", type=positive, metavar="LENGTH", help="fan beam: source to axis")
    add("--origin-detector", type=non_negative, metavar="LENGTH", help="fan beam: axis to detector")
    add("--size", type=count, metavar="PIXELS", help="the image's side (default: the whole field)")

    add = parser.add_argument_group("selection and correction").add_argument
    add(
        "--slices",
        type=_slices,
        default=slice(None),
        metavar="ROWS",
        help="one detector row, or START:STOP[:STEP] as in Python",
    )
    add("--view-step", type=count, default=1, metavar="N", help="use every Nth view")
    add("--bin", type=count, default=1, metavar="N", help="merge N x N detector pixels")
    add(
        "--stripes",
        type=_whole,
        metavar="WIDTH",
        help="the widest rings to remove, in pixels; 0 for none (default: 1/16 of the detector)",
    )
    add("--no-air", action="store_true", help="keep the level of the air beside the object")
    add("--no-zingers", action="store_true", help="keep single pixels that are far too bright")
