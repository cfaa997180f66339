"""Deblur a picture with EL, through `fastel.Operator`. Any linear model is used in the same way."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator

import fastel
from fastel.simulate import rmse

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", help="a PNG or JPEG file; by default a phantom")
parser.add_argument("-o", "--output", type=Path, default=Path("results"), help="a folder")
options = parser.parse_args()

if options.picture:
    truth = np.atleast_3d(plt.imread(options.picture))[..., :3].mean(axis=2)
else:
    truth = ndimage.zoom(fastel.simulate.shepp_logan(512), 0.375, order=1).astype(float)


def blur(flat):
    """With mirrored borders, a symmetric blur is its own adjoint."""
    return ndimage.gaussian_filter(flat.reshape(truth.shape), 2.0, mode="reflect").ravel()


model = LinearOperator((truth.size, truth.size), matvec=blur, rmatvec=blur, dtype=float)
A = fastel.Operator(model, image_shape=truth.shape, data_shape=truth.shape)
data = A.forward(truth) + np.random.default_rng(0).normal(0, 0.01 * truth.max(), truth.shape)

images = {
    "blurred and noisy": data,
    "least squares, 20 iterations": fastel.cgls(data, A, iterations=20).image,
    "EL, automatic": fastel.reconstruct(data, A).image,
}
figure, axes = plt.subplots(1, len(images), figsize=(9, 3.3), layout="constrained")
for axis, (name, image) in zip(axes, images.items(), strict=True):
    print(f"{name}: error {rmse(image, truth):.3f}")
    axis.imshow(image, cmap="gray", vmin=0, vmax=np.quantile(truth, 0.95) * 1.5)
    axis.set(title=name, xticks=[], yticks=[])
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "deblur.png", dpi=80)
