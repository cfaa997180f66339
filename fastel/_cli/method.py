"""The options that choose a method, and the keywords that they become."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from fastel._cli.options import count, finite, non_negative, or_auto, positive

if TYPE_CHECKING:
    from fastel._prepare import Prepared

# The options that each method takes, beyond those of the scan.
_TAKES = {
    "auto": ("penalty", "alpha", "sharpness", "axial", "psf", "allow_negative"),
    "fbp": ("filter",),
    "cgls": ("iterations",),
    "lagged-diffusivity": ("penalty", "alpha", "axial", "iterations"),
    "mlem": ("penalty", "alpha", "axial", "psf", "iterations"),
}


def add_method_options(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    add = parser.add_argument_group("method").add_argument
    add(
        "--method",
        choices=tuple(_TAKES),
        default="auto",
        help="auto (default) is regularised and needs no tuning",
    )
    add("--penalty", choices=("el", "tv", "tv-l2", "huber", "tikhonov"), help="default: el")
    add(
        "--alpha",
        type=or_auto(non_negative),
        help="the penalty's strength (default: from the data)",
    )
    add("--sharpness", type=finite, help="above 0 is sharper than the default, below 0 smoother")
    add(
        "--axial",
        type=positive,
        metavar="WEIGHT",
        help="penalise across slices too; 1 is isotropic",
    )
    add("--psf", type=positive, metavar="FWHM", help="emission: the detector's blur, in bins")
    add("--allow-negative", action="store_true", default=None, help="let the image fall below zero")
    add("--iterations", type=count, metavar="N", help="of cgls, lagged-diffusivity or mlem")
    add("--filter", choices=("ramp", "shepp-logan", "cosine", "hamming", "hann"), help="of fbp")
    add(
        "--kernel",
        choices=("linear", "siddon", "strip"),
        default="linear",
        help="the projector's model (default: %(default)s)",
    )


def check(args: argparse.Namespace) -> None:
    """Refuse options that would have no effect."""
    for name in sorted({name for names in _TAKES.values() for name in names}):
        if getattr(args, name) is not None and name not in _TAKES[args.method]:
            users = " or ".join(method for method, names in _TAKES.items() if name in names)
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} applies to --method {users}, not to {args.method}")
    if args.alpha is not None and args.sharpness is not None:
        raise ValueError("give --alpha or --sharpness, not both")
    if args.axial is not None and args.penalty not in (None, "el", "tv"):
        raise ValueError("--axial needs --penalty el or tv")
    if args.method == "mlem" and (args.penalty or args.axial) and not args.alpha:
        raise ValueError("--method mlem needs --alpha with a penalty")
    if args.noise not in (None, noise(args)):
        raise ValueError(f"--method {args.method} cannot model --noise {args.noise}")


def noise(args: argparse.Namespace) -> str | None:
    """The noise model that the method will use; None leaves it to the kind of data."""
    return (
        args.noise if args.method == "auto" else "poisson" if args.method == "mlem" else "gaussian"
    )


def choose(
    args: argparse.Namespace, prepared: Prepared, pixel_size: float
) -> tuple[str, dict[str, Any]]:
    """Return the name of the library's function, and its keywords."""
    from fastel._penalties import EL, TV

    options = {name: getattr(args, name) for name in _TAKES[args.method]}
    options = {name: value for name, value in options.items() if value is not None}
    if options.pop("allow_negative", False):
        options["nonnegative"] = False
    if "axial" in options:
        kind = TV if args.penalty == "tv" else EL
        spacing = prepared.slice_spacing / pixel_size
        options["penalty"] = kind(axial=options.pop("axial"), slice_spacing=spacing)
    if args.method == "lagged-diffusivity" and "iterations" in options:
        options["outer"] = options.pop("iterations")
    if args.method == "mlem" and args.alpha:
        options.setdefault("penalty", "el")
    if prepared.factors is not None:
        options |= {"factors": prepared.factors, "background": prepared.background}
        if args.method == "auto":
            options["noise"] = "poisson"
    elif args.psf is not None:
        raise ValueError("--psf applies to emission counts with --noise poisson")
    return "reconstruct" if args.method == "auto" else args.method.replace("-", "_"), options
