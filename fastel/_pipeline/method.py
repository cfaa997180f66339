"""From the options to one of the library's methods and its keywords."""

from __future__ import annotations

from fastel._methods import BY_WORD
from fastel._penalties import DEFAULT, resolve
from fastel._pipeline.options import Options
from fastel._pipeline.request import Prepared
from fastel._spelling import option


def choose(options: Options, prepared: Prepared) -> tuple[str, dict[str, object]]:
    """Return the name of the library's function, and its keywords."""
    method = BY_WORD[options.method]
    tuned = method.word == "auto"
    keywords = {name: getattr(options, name) for name in method.options if options.given(name)}
    if keywords.pop("allow_negative", False) or (prepared.signed and tuned):
        keywords["nonnegative"] = False
    if tuned and prepared.data != "emission" and not options.no_zingers:
        keywords["robust"] = True
    if prepared.margin is not None and tuned:
        keywords["margin"] = prepared.margin
    if axial := keywords.pop("axial", None):
        spacing = prepared.slice_spacing / prepared.pixel_size
        name = options.penalty or DEFAULT
        (keywords["penalty"],) = resolve(name, tuned=tuned, axial=axial, slice_spacing=spacing)
    if method.steps and "iterations" in keywords:
        keywords[method.steps] = keywords.pop("iterations")
    if options.post_filter is not None:
        keywords["post_filter"] = options.post_filter / prepared.pixel_size
    if options.alpha and method.defaults["penalty"] is None:
        keywords.setdefault("penalty", DEFAULT)
    if prepared.factors is not None:
        keywords |= {"factors": prepared.factors, "background": prepared.background}
        if method.noise is None:
            keywords["noise"] = "poisson"
    elif options.psf is not None:
        raise ValueError(
            f"{option('psf')} applies to emission counts with {option('noise', 'poisson')}"
        )
    return method.name, keywords
