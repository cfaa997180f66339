"""One few-view scan by FBP and by each penalty, with nothing tuned."""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import fastel
from fastel import simulate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("slice", nargs="?", help="a square .npy in Hounsfield units; else a phantom")
parser.add_argument("--size", type=int, default=192)
parser.add_argument("-o", "--output", default="penalties.png")
arguments = parser.parse_args()
size = arguments.size

if arguments.slice:
    density = np.maximum(np.load(arguments.slice) / 1000 + 1, 0)
    fine = ndimage.zoom(density, 2 * size / len(density), order=1)
else:
    fine = simulate.ct_phantom(2 * size)
truth = fine.reshape(size, 2, size, 2).mean(axis=(1, 3))

angles = np.linspace(0, np.pi, size // 4, endpoint=False)
A = fastel.Projector(fastel.ParallelBeam(angles, round(1.42 * size)), truth.shape)
clean = fastel.Projector(A.geometry, fine.shape, 0.5, "strip").forward(fine)
unit = 4 / clean.max()  # the densest ray keeps 2% of its photons
sinogram = simulate.transmission_noise(unit * clean, 1e5) / unit

images = {"FBP": fastel.fbp(sinogram, A, filter="hann")}
for name in ("tikhonov", "el", "tv", "huber", "tv-l2", "rdp", "patch", "auto"):
    images[f'"{name}"'] = fastel.reconstruct(sinogram, A, penalty=name).image
panels = {f"{name}: {simulate.rmse(image, truth):.3f}": image for name, image in images.items()}
print(*panels, sep="\n")

figure = Figure(figsize=(15, 6.5), layout="constrained")
for axes, (title, image) in zip(
    figure.subplots(2, 5).flat, ({"truth": truth} | panels).items(), strict=True
):
    axes.imshow(image, cmap="gray", vmin=0.2, vmax=1.4, interpolation="nearest")
    axes.set_title(title)
    axes.set_axis_off()
figure.savefig(arguments.output, dpi=128)
