"""From the options to one of the library's methods and its keywords."""

from __future__ import annotations

from fastel._penalties import EL, NAMES
from fastel._pipeline.flags import METHODS
from fastel._pipeline.options import Options
from fastel._pipeline.request import Prepared
from fastel._spelling import option


def choose(options: Options, prepared: Prepared) -> tuple[str, dict[str, object]]:
    """Return the name of the library's function, and its keywords."""
    method = options.method
    keywords = {name: getattr(options, name) for name in METHODS[method] if options.given(name)}
    if keywords.pop("allow_negative", False) or (prepared.signed and method == "auto"):
        keywords["nonnegative"] = False
    if prepared.margin is not None and method == "auto":
        keywords["margin"] = prepared.margin
    if "axial" in keywords:
        name = options.penalty or "el"
        kind = EL.adaptive if name == "el" and prepared.factors is not None else NAMES[name]
        spacing = prepared.slice_spacing / prepared.pixel_size
        keywords["penalty"] = kind(axial=keywords.pop("axial"), slice_spacing=spacing)  # type: ignore[call-arg]
    if method == "lagged-diffusivity" and "iterations" in keywords:
        keywords["outer"] = keywords.pop("iterations")
    if options.post_filter is not None:
        keywords["post_filter"] = options.post_filter / prepared.pixel_size
    if method == "mlem" and options.alpha:
        keywords.setdefault("penalty", "el")
    if prepared.factors is not None:
        keywords |= {"factors": prepared.factors, "background": prepared.background}
        if method == "auto":
            keywords["noise"] = "poisson"
    elif options.psf is not None:
        raise ValueError(
            f"{option('psf')} applies to emission counts with {option('noise', 'poisson')}"
        )
    return "reconstruct" if method == "auto" else method.replace("-", "_"), keywords
