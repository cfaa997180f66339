"""From the shared options to a prepared scan, and its description."""

from __future__ import annotations

import argparse
import dataclasses
import math

import numpy as np

from fastel._cli.options import MILLIMETRES
from fastel._geometry import FanBeam
from fastel._io import Scan, load
from fastel._prepare import Prepared, Request, prepare

Lines = list[tuple[str, str]]


def open_scan(args: argparse.Namespace) -> Scan:
    """Load the input, with its pixel size in the unit of the lengths given."""
    fan = args.source_origin is not None
    if fan != (args.origin_detector is not None):
        raise ValueError("a fan beam needs both --source-origin and --origin-detector")
    names = ("dataset", "flats", "darks", "angles", "angle_unit", "endpoint", "axes")
    scan = load(args.input, **{name: getattr(args, name) for name in names})
    unit = args.unit or "mm"
    if args.pixel_size is not None:
        if scan.positions is not None:
            raise ValueError(
                "the file lists the position of each bin, so --pixel-size cannot apply"
            )
        return dataclasses.replace(scan, pixel_size=args.pixel_size, unit=unit)
    if not (fan or args.unit):
        return scan
    if scan.unit is None:
        if fan:
            raise ValueError("a fan beam needs --pixel-size, the width of a pixel on the detector")
        return dataclasses.replace(scan, unit=unit if scan.pixel_size else None)
    scale = MILLIMETRES[scan.unit] / MILLIMETRES[unit]
    return dataclasses.replace(
        scan,
        pixel_size=scan.pixel_size and scan.pixel_size * scale,
        positions=None if scan.positions is None else scan.positions * scale,
        unit=unit,
    )


def prepare_scan(scan: Scan, args: argparse.Namespace, noise: str | None) -> Prepared:
    """Make the decisions that the options leave open."""
    request = Request(
        data=args.data,
        noise=noise,
        slices=args.slices,
        view_step=args.view_step,
        binning=args.bin,
        zingers=not args.no_zingers,
        air=not args.no_air,
        stripes=args.stripes,
        center=args.center,
        fan=None if args.source_origin is None else (args.source_origin, args.origin_detector),
    )
    return prepare(scan, request)


def image_side(prepared: Prepared, args: argparse.Namespace) -> int:
    """As wide as the detector, or as the larger field of a full turn about an offset axis."""
    geometry = prepared.geometry
    offset = abs(geometry.center - (geometry.n_detectors - 1) / 2)
    wrapped = np.sort(geometry.angles % (2 * np.pi))
    full_turn = np.diff(wrapped, append=wrapped[0] + 2 * np.pi).max() < np.pi / 3
    extra = 2 * math.ceil(offset) if full_turn and offset > 0.05 * geometry.n_detectors else 0
    return args.size or geometry.n_detectors + extra


def describe_scan(scan: Scan) -> Lines:
    """What the files hold."""
    views, rows, columns = scan.projections.shape
    lines = [
        ("format", scan.format),
        ("projections", f"{views} views of {rows} x {columns} pixels, {scan.projections.dtype}"),
        ("flats", "none" if scan.flats is None else str(len(scan.flats))),
        ("darks", "none" if scan.darks is None else str(len(scan.darks))),
        ("angles", "none"),
    ]
    if scan.angles is not None:
        degrees = np.rad2deg(scan.angles) + 0.0
        step = np.median(np.diff(degrees)) if views > 1 else 0
        lines[-1] = ("angles", f"{degrees[0]:.6g} to {degrees[-1]:.6g} degrees, step {step:.4g}")
    if scan.pixel_size is not None:
        lines.append(("pixel size", f"{scan.pixel_size:.6g} {scan.unit or '(no unit given)'}"))
    return lines + [("note", note) for note in scan.notes]


def describe_plan(scan: Scan, prepared: Prepared, args: argparse.Namespace) -> Lines:
    """What is done to them."""
    geometry, side = prepared.geometry, image_side(prepared, args)
    beam = "fan" if isinstance(geometry, FanBeam) else "parallel"
    slices = prepared.source.shape[0]
    pixel = f" of {geometry._pixel_size():.5g} {scan.unit}" if scan.unit else ""
    return [
        ("steps", ", ".join(prepared.steps) or "none"),
        *(("note", note) for note in prepared.notes),
        ("geometry", f"{beam} beam, {geometry.n_views} views"),
        ("center", f"{prepared.center:.2f}" + ("" if args.center is None else " (given)")),
        ("image", f"{slices} slice{'s' * (slices > 1)} of {side} x {side} pixels{pixel}"),
    ]


def show(lines: Lines) -> None:
    """Print labelled lines."""
    print("\n".join(f"{label:<12} {text}" for label, text in lines), flush=True)
