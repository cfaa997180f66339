"""A picture of the middle slice, beside the solver's convergence."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from fastel._spelling import option
from fastel._volume import Summary
from fastel._volume.workspace import write_whole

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


def draw(path: Path, summary: Summary, pixel_size: float, unit: str | None) -> None:
    """Write the picture in one step."""
    from matplotlib.figure import Figure  # without pyplot, no display is needed

    curves = {
        label: summary.history[key] for key, label in _CURVES.items() if key in summary.history
    }
    figure = Figure(figsize=(12 if curves else 8.4, 7), layout="constrained")
    grid = figure.add_gridspec(max(1, len(curves)), 3 if curves else 2)
    axes = figure.add_subplot(grid[:, :2])
    half = summary.image.shape[1] * pixel_size / 2
    low, high = np.percentile(summary.image, [0.5, 99.8])
    shown = axes.imshow(
        summary.image, "gray", vmin=low, vmax=high, extent=(-half, half, -half, half)
    )
    figure.colorbar(shown, ax=axes, shrink=0.8, label=f"per {unit}" if unit else "")
    title = f"{summary.path.name}, slice {summary.index}"
    axes.set_title(
        title + (f", alpha {summary.alpha:.3g}" if summary.alpha else ""), parse_math=False
    )
    axes.set_xlabel(unit or "pixels")
    for row, (label, values) in enumerate(curves.items()):
        plot = figure.add_subplot(grid[row, 2])
        plot.plot(np.arange(1, len(values) + 1), values, marker=".")
        plot.set(xlabel="iteration", title=label, yscale="log" if np.any(values > 0) else "linear")
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    write_whole(path, [buffer.getbuffer()])
