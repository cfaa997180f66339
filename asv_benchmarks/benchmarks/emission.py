"""SPECT projection, and lesions in PET."""

import numpy as np
from scipy import ndimage

import fastel

SPHERES = (10, 13, 17, 22, 28, 37)
"""The diameters in mm of the NEMA image quality phantom."""
_FINE = 4
_FWHM = np.sqrt(8 * np.log(2))


class PetSlice:
    """A torso with a lung and round lesions, on 384 mm. 30% of the counts are randoms."""

    def __init__(self, counts, diameters=SPHERES, organ=1, ratio=4, ring=57.2, size=128, blur=5.0):
        self.pixel, self.ratio, self._size = 384 / size, ratio, size
        x = (np.arange(_FINE * size) - (_FINE * size - 1) / 2) * self.pixel / _FINE
        place = x - 1j * x[:, None]
        body, lung = np.hypot(x / 150, x[:, None] / 115) < 1, abs(place) < 25
        centres = ring * np.exp(1j * np.pi / 3 * np.arange(len(diameters)))
        lesions = np.array(
            [abs(place - c) < d / 2 for c, d in zip(centres, diameters, strict=True)]
        )
        activity = body * 1.0 - lung + (ratio - 1) * lesions.sum(axis=0)
        with_organ = np.where(abs(place + 112) < 22, organ, activity)

        angles = np.linspace(0, np.pi, 120, endpoint=False)
        fine = fastel.Projector(fastel.ParallelBeam(angles, len(x), self.pixel / _FINE))
        self.A = fastel.Projector(fastel.ParallelBeam(angles, size, self.pixel))

        def integrals(image, fwhm=0.0):
            sinogram = ndimage.gaussian_filter(fine.forward(image), (0, fwhm / _FWHM * _FINE))
            return sinogram.reshape(len(angles), size, _FINE).mean(axis=2)

        psf = blur / self.pixel
        factors = np.exp(-0.0096 * integrals(body - 0.7 * lung))
        factors *= 0.7 * counts / np.sum(factors * integrals(activity, psf))
        self.model = {"psf": psf, "factors": factors, "background": 0.3 * counts / factors.size}
        self._mean = factors * integrals(with_organ, psf) + self.model["background"]
        self.truth, self._lesions = self._coarse(with_organ), self._coarse(lesions)
        self._flat = ndimage.binary_erosion(self.truth == 1, iterations=round(15 / self.pixel))

    def _coarse(self, images):
        blocks = images.reshape(*images.shape[:-2], self._size, _FINE, self._size, _FINE)
        return blocks.mean(axis=(-3, -1))

    def draw(self, seed):
        return np.random.default_rng(seed).poisson(self._mean)

    def default(self, counts, **options):
        return fastel.reconstruct(counts, self.A, noise="poisson", **self.model, **options)

    def osem(self, counts):
        """4 passes of 12 subsets, and a filter of 6 mm."""
        options = {"subsets": 12, "iterations": 4, "post_filter": 6 / self.pixel}
        return fastel.mlem(counts, self.A, **options, **self.model)

    def score(self, images):
        """The background's noise, and the share of each lesion's contrast that is recovered."""
        images = np.asarray(images)
        level = images[:, self._flat].mean()
        means = np.tensordot(self._lesions, images.mean(axis=0)) / self._lesions.sum(axis=(1, 2))
        return images[:, self._flat].std() / level, (means / level - 1) / (self.ratio - 1)


def spect_cylinder(size, slices, views):
    """A water cylinder with a hot rod, the angles, and the keywords of its camera, in mm."""
    pixel = 512 / size
    x = (np.arange(size) - (size - 1) / 2) * pixel
    length = np.abs(np.arange(slices) - (slices - 1) / 2)[:, None, None] < 0.35 * slices
    body = np.hypot(x, x[:, None]) < 120
    activity = length * (body + 3.0 * (np.hypot(x - 50, x[:, None] - 30) < 25))
    attenuation = np.broadcast_to(0.015 * body, activity.shape)
    camera = {"pixel_size": pixel, "attenuation": attenuation, "radius": 250, "blur": (0.016, 1.5)}
    return activity.astype(np.float32), np.linspace(0, 2 * np.pi, views, endpoint=False), camera


def _skip_before_emission():
    if not hasattr(fastel, "SpectProjector"):
        raise NotImplementedError


class Lesions:
    params = (["default", "rdp", "osem"],)
    param_names = ("method",)

    def setup(self, method):
        _skip_before_emission()
        self.case = case = PetSlice(1e6)
        counts = case.draw(0)
        self.solve = {
            "default": lambda: case.default(counts),
            "rdp": lambda: case.default(counts, penalty="rdp"),
            "osem": lambda: case.osem(counts),
        }[method]
        self.noise, self.recovery = case.score([self.solve().image])

    def time_solve(self, _):
        self.solve()

    def track_noise(self, _):
        return float(self.noise)

    def track_contrast_lost(self, _):
        return float(1 - self.recovery[0])


class SpectProjection:
    """128 cubed and 120 views, with attenuation and blur."""

    def setup(self):
        _skip_before_emission()
        self.image, angles, camera = spect_cylinder(128, 128, 120)
        self.A = fastel.SpectProjector(angles, self.image.shape, **camera)
        self.data = self.A.forward(self.image)
        self.A.subset([0]).adjoint(self.data[:, :1])

    def time_forward(self):
        self.A.forward(self.image)

    def time_adjoint(self):
        self.A.adjoint(self.data)

    def peakmem_adjoint(self):
        self.A.adjoint(self.data)


class SpectSolvers:
    params = (["default", "osem"],)
    param_names = ("method",)

    def setup(self, method):
        _skip_before_emission()
        self.truth, angles, camera = spect_cylinder(48, 16, 60)
        A = fastel.SpectProjector(angles, self.truth.shape, **camera)
        counts = np.random.default_rng(0).poisson(A.forward(self.truth))
        self.solve = {
            "default": lambda: fastel.reconstruct(counts, A, noise="poisson"),
            "osem": lambda: fastel.mlem(counts, A, subsets=10, iterations=4, post_filter=1),
        }[method]
        self.image = self.solve().image

    def time_solve(self, _):
        self.solve()

    def track_error(self, _):
        return fastel.simulate.rmse(self.image, self.truth)
