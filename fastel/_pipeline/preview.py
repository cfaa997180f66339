"""A picture of the middle slice, beside its FBP, its residual and the solver's convergence."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastel._checks import Array
from fastel._pipeline.request import Prepared
from fastel._projectors import Projector
from fastel._solvers.fbp import fbp
from fastel._spelling import option
from fastel._volume.run import Summary
from fastel._volume.workspace import write_whole
from fastel.preprocess._emission import USABLE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVES = {"misfit": "misfit to the data", "change": "change of the image"}


def check(path: Path, overwrite: bool, inputs: Iterable[Path]) -> None:
    """Refuse now what could not be written at the end."""
    if path.suffix.lower() != ".png":
        raise ValueError(f"the preview {path} must be named .png")
    if path.resolve() in {file.resolve() for file in inputs}:
        raise ValueError(f"the preview {path} would replace an input")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise OSError(f"cannot write the preview {path}: it needs a writable folder")
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"the preview {path} exists; use {option('overwrite', True)} to replace it"
        )


def draw(path: Path, summary: Summary, prepared: Prepared, unit: str | None) -> None:
    """Draw the picture and save it."""
    from matplotlib.figure import Figure  # without pyplot, no display is needed

    title = f"{summary.path.name}, slice {summary.index}"
    images = {title + (f", alpha {summary.alpha:.3g}" if summary.alpha else ""): summary.image}
    residual = None
    if (compared := _compare(summary, prepared)) is not None:
        images["FBP"], residual = compared
    curves = {
        label: summary.history[key] for key, label in _CURVES.items() if key in summary.history
    }
    below = len(curves) + (residual is not None)
    figure = Figure(figsize=(6.5 * len(images) + 1, 6.4 + 3 * bool(below)), layout="constrained")
    top, *bottom = figure.subfigures(
        1 + bool(below), squeeze=False, height_ratios=[2, 1][: below + 1]
    )[:, 0]
    width, height = np.array(summary.image.shape[::-1]) * prepared.pixel_size / 2
    low, high = np.percentile(summary.image, [0.5, 99.8])
    for at, (label, image) in enumerate(images.items(), 1):
        axes = top.add_subplot(1, len(images), at, xlabel=unit or "pixels")
        shown = axes.imshow(
            image, "gray", vmin=low, vmax=high, extent=(-width, width, -height, height)
        )
        axes.set_title(label, parse_math=False)
    top.colorbar(shown, ax=axes, shrink=0.8, label=f"per {unit}" if unit else "")
    if residual is not None:
        axes = bottom[0].add_subplot(1, below, 1, xlabel="bin", ylabel="view")
        limit = np.percentile(np.abs(residual), 99.5)
        shown = axes.imshow(residual, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        axes.set_title("residual: the data less the image's projections")
        bottom[0].colorbar(shown, ax=axes)
    for at, (label, values) in enumerate(curves.items(), 1 + below - len(curves)):
        axes = bottom[0].add_subplot(1, below, at, xlabel="iteration", title=label)
        axes.plot(np.arange(1, len(values) + 1), values, marker=".")
        axes.set_yscale("log" if np.any(values > 0) else "linear")
    save(figure, path)


def save(figure: Figure, path: Path, dpi: int = 100) -> None:
    """Write a picture in one step."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    write_whole(path, [buffer.getbuffer()])


def _compare(summary: Summary, prepared: Prepared) -> tuple[Array, Array] | None:
    """The slice's FBP and residual, if it has a sinogram of its own."""
    A, index = prepared.projector, summary.index
    if prepared.plane is not None:
        data, A = prepared.plane()
    elif isinstance(A, Projector) and len(A.image_shape) == 2:
        data = prepared.source.read(index, index + 1)[0][0]
    else:
        return None
    projected = A.forward(summary.image)
    if prepared.factors is not None:  # counts, of which a gap tells nothing
        factors = prepared.factors[index]
        counts = data if prepared.background is None else data - prepared.background[index]
        data = np.divide(
            counts, factors, out=projected.copy(), where=factors > USABLE * factors.mean()
        )
    return fbp(data, A), data - projected
