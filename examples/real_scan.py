"""Draw a slice of a real scan by FBP and by fastel's defaults, side by side.

Options after the scan are those of `fastel.reconstruct_scan`, as in ``view_step=4``.
"""

import argparse
import ast
import contextlib

import matplotlib.pyplot as plt
import numpy as np

import fastel

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scan")
parser.add_argument("options", nargs="*", metavar="name=value")
parser.add_argument("-o", "--output", default="real-scan.png")
arguments = parser.parse_args()

options = dict(option.split("=", 1) for option in arguments.options)
for name, text in options.items():
    with contextlib.suppress(ValueError, SyntaxError):  # it stays text
        options[name] = ast.literal_eval(text)

images = {}
for title, method in (("FBP", "fbp"), ("fastel", "auto")):
    image = fastel.reconstruct_scan(arguments.scan, method=method, **options).image
    images[title] = image if image.ndim == 2 else image[len(image) // 2]

figure, axes = plt.subplots(1, 2, figsize=(8, 4.35), layout="constrained")
for axis, (title, image) in zip(axes, images.items(), strict=True):
    axis.imshow(image, cmap="gray", vmin=0, vmax=1.1 * np.quantile(images["fastel"], 0.995))
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig(arguments.output, dpi=90)
