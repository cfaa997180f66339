"""The broad set: many images, each scanned in fifteen ways, and the tuned peers' errors on them.

Rules and constants are developed on the first group of images. The second has no part in that.
All data are projected from a grid twice as fine as the reconstruction's.
"""

import functools
import importlib.metadata
import itertools
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import fastel
import fastel.compat.astra
from fastel import simulate
from fastel.simulate import rmse

from .timing import astra_operator, half_turn, real_data, svmbir_images

VIEWS = {"development": (20, 60, 240), "confirmation": (24, 90, 720)}
NOISES = [("gaussian", level) for level in (0.003, 0.02, 0.1)]  # over the data's RMS
NOISES += [("poisson", counts) for counts in (3e4, 3e6)]
_STORED = Path(__file__).parents[2] / ".asv" / "broad-set"


def _disc(size):
    return np.hypot(*(np.indices((size, size)) - (size - 1) / 2)) < 0.475 * size


def _fitted(image, size):
    """A picture resampled to a square, inside the field of view."""
    side = min(image.shape)
    square = ndimage.gaussian_filter(image[:side, :side].astype(float), max(side / size - 1, 0) / 2)
    return ndimage.zoom(square, size / side, order=1) * _disc(size)


def _pictures(size, names):
    """Samples from scikit-image, in grey."""
    from skimage import data

    pictures = {name: np.atleast_3d(getattr(data, name)()).mean(axis=2) for name in names.split()}
    return {name: _fitted(picture, size) for name, picture in pictures.items()}


def development(size):
    """The first group's images by name, at any size."""
    x, y = np.meshgrid(*[np.linspace(-1, 1, size)] * 2)
    rng = np.random.default_rng(1)
    spots = rng.uniform([0.3, -0.5, -0.5, 0.05], [1, 0.5, 0.5, 0.25], (12, 4))
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(size)] * 2)) + 4 / size
    texture = np.fft.ifft2(np.fft.fft2(rng.normal(size=x.shape)) / frequency**1.5).real
    images = {
        "CT phantom": simulate.ct_phantom(size),
        "Shepp-Logan": simulate.shepp_logan(size),
        "bone": simulate.bone_phantom(size).image,
        "smooth": sum(h * np.exp(-((x - a) ** 2 + (y - b) ** 2) / w**2) for h, a, b, w in spots),
        "texture": _disc(size) * np.maximum(1 + 0.3 * texture / texture.std(), 0),
    }
    if path := real_data("abdomen-ct/abdomen_hu.npy"):
        images["abdomen"] = _fitted(np.maximum(np.load(path) + 1000.0, 0), size)
    grains = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=(size, size)), size / 50)
    images["foam"] = _disc(size) * (grains > 0)
    return images | _pictures(size, "camera coins moon cell clock gravel horse text")


@functools.cache
def images(group):
    """A group's images by name, on the fine grid."""
    if group == "development":
        return development(256)
    return _pictures(288, "brick page retina rocket")


@functools.cache
def projectors(size, views):
    """The projector for reconstructing, and the one from the fine grid."""
    geometry = fastel.ParallelBeam(half_turn(views), int(np.ceil(size * np.sqrt(2))))
    fine = fastel.Projector(geometry, (2 * size, 2 * size), 0.5, "strip")
    return fastel.Projector(geometry, (size, size)), fine


class Case(NamedTuple):
    """One scan of one image."""

    group: str
    image: str
    views: int
    noise: str
    level: float

    def __str__(self):
        return f"{self.image}, {self.views} views, {self.noise} {self.level:g}"

    def scan(self):
        """The data, their projector and the truth."""
        fine = images(self.group)[self.image]
        size = len(fine) // 2
        A, exact = projectors(size, self.views)
        data, truth = exact.forward(fine), fine.reshape(size, 2, size, 2).mean(axis=(1, 3))
        if self.noise == "poisson":
            data, scale = simulate.emission_noise(data, self.level)
            return data, A, truth * scale
        sigma = self.level * np.mean(data**2) ** 0.5
        return data + np.random.default_rng(0).normal(0, sigma, data.shape), A, truth

    @property
    def compared(self):
        """Whether the peers are run: tuning them on many views takes too long."""
        return self.views < 100


def cases(*groups):
    """The cases of some groups, or of both."""
    return [
        Case(group, image, views, *noise)
        for group in groups or VIEWS
        for image, views, noise in itertools.product(images(group), VIEWS[group], NOISES)
    ]


def descend(error, start):
    """The lowest error on a lattice of whole steps, walking downhill from ``start``."""
    error, here = functools.cache(error), start
    for _ in range(30):
        moves = [(*here[:i], x + d, *here[i + 1 :]) for i, x in enumerate(here) for d in (-1, 1)]
        if error(there := min(moves, key=error)) >= 0.999 * error(here):
            break
        here = there
    return error(here)


def _sirt(data, A, truth):
    """Non-negative SIRT at its best iteration. The drop-in gives ASTRA's numbers sooner."""
    operator = astra_operator(A, fastel.compat.astra)
    return min(
        rmse(operator.reconstruct("SIRT", data, n, extraOptions={"MinConstraint": 0}), truth)
        for n in (8, 40, 200)
    )


def _svmbir(data, A, truth, noise):
    options = {"weight_type": "emission"} if noise == "poisson" else {}
    return descend(
        lambda k: rmse(svmbir_images([data], A, k[0], 30 + 6 * k[1], **options)[0], truth), (0, 0)
    )


def peer_errors(case):
    """The errors of svmbir, SIRT and FBP, each tuned against the truth, or none if not compared.

    They do not depend on our solvers, so they are kept under ``.asv``.
    """
    if not case.compared:
        return {}
    path = _STORED / f"svmbir-{importlib.metadata.version('svmbir')}" / f"{case}.json"
    if not path.exists():
        data, A, truth = case.scan()
        errors = {
            "svmbir": _svmbir(data, A, truth, case.noise),
            "SIRT": _sirt(data, A, truth),
            "FBP": min(rmse(fastel.fbp(data, A, filter=f), truth) for f in ("ramp", "hann")),
        }
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(errors))
    return json.loads(path.read_text())
