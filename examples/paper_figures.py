"""The command line and the pictures that the paper's two experiments share."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def parse_arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small version, in seconds")
    parser.add_argument(
        "-o", "--output", type=Path, default="results", help="a folder for pictures"
    )
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    return arguments


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")


def save_images(path, images):
    """Each image above its surface, all on the scale of the first."""
    figure = Figure(figsize=(3 * len(images), 5.8), layout="constrained")
    top = 1.1 * next(iter(images.values())).max()
    for column, (name, image) in enumerate(images.items(), 1):
        flat = figure.add_subplot(2, len(images), column, title=name)
        flat.imshow(image, cmap="gray", vmin=-0.1 * top, vmax=top)
        surface = figure.add_subplot(2, len(images), len(images) + column, projection="3d")
        y, x = np.indices(image.shape)
        surface.plot_surface(x, -y, image, cmap="viridis", rcount=125, ccount=125, vmin=0, vmax=top)
        surface.set_zlim(0, top)
        surface.set_box_aspect((1, 1, 0.5), zoom=1.3)
        flat.set_axis_off()
        surface.set_axis_off()
    figure.savefig(path, dpi=90)


def save_curves(path, panels):
    """``panels`` maps a title to (axis settings, {label: (x, y)})."""
    figure = Figure(figsize=(4 * len(panels), 3.2), layout="constrained")
    for column, (title, (settings, curves)) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, len(panels), column, title=title, **settings)
        for label, (x, y) in curves.items():
            axes.plot(x, y, ".-" if len(x) < 20 else "-", label=label, linewidth=1)
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=90)
