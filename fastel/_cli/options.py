"""The flags of `info` and `reconstruct`, made from the library's options."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import TypeAlias

from fastel._pipeline.flags import GROUPS, Flag
from fastel._pipeline.options import Options
from fastel._pipeline.values import SWITCH, Value
from fastel._spelling import flag

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def add_options(parser: argparse.ArgumentParser, groups: Iterable[type] = GROUPS) -> None:
    """Add the input, and a flag for each option of some groups."""
    parser.add_argument(
        "input",
        metavar="INPUT",
        help="an HDF5 or NeXus, TIFF, PNG, FITS, EDF, NumPy, MATLAB, MRC, Nikon, SkyScan, "
        "Interfile or DICOM file, a folder of images, or a quoted "
        "pattern such as 'scan/proj_*.tif'",
    )
    for group in groups:
        add = parser.add_argument_group(group.__doc__).add_argument
        for field in fields(group):
            spec: Flag = field.metadata["flag"]
            names = ["-q"] * (field.name == "quiet") + [flag(field.name)]
            if spec.value is not SWITCH:
                choices = spec.value.choices
                parse = str if choices else _parser_of(spec.value)
                add(*names, type=parse, choices=choices, metavar=spec.metavar, help=spec.help)
            elif field.default is None:  # the data decide unless told yes or no
                add(*names, action=argparse.BooleanOptionalAction, help=spec.help)
            else:
                add(*names, action="store_true", help=spec.help)


def _parser_of(kind: Value) -> Callable[[str], object]:
    def parse(word: str) -> object:
        try:
            kind.convert(value := kind.read(word))
        except (TypeError, ValueError):
            raise argparse.ArgumentTypeError(f"must be {kind.wanted}, not {word!r}") from None
        return value

    return parse


def options_of(args: argparse.Namespace) -> Options:
    """The options that were parsed."""
    return Options.of({field.name: getattr(args, field.name, None) for field in fields(Options)})
