"""The system of a SPECT scan, and the operator that users hold."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastel import _checks
from fastel._checks import Array
from fastel._geometry import ParallelBeam
from fastel._projectors.linear import Linear, system_of
from fastel._projectors.projector import Projector
from fastel._projectors.response import blur_gain
from fastel._projectors.spect.sweeps import Camera, Sweeps, interleaved
from fastel._projectors.system import System, Window
from fastel._simd import lanes

_CHANG_VIEWS = 16  # the mean transmission is smooth in angle
_WIDEST_BLUR = 50.0  # pixels of sigma; more is a mistake of units, and would run for hours
_OPAQUE = 20.0  # an optical depth twice that of a large patient at 70 keV


@dataclass(eq=False)
class Spect(System):
    """Attenuated and blurred parallel rays.

    ``plain`` is one slice's system without either, and ``mu`` the `interleaved` attenuation per
    pixel, which is empty if there is none. Subsets share it.
    """

    plain: System
    camera: Camera
    image_shape: tuple[int, ...]
    pixel_size: float
    mu: Array

    def __post_init__(self) -> None:
        self.dtype = self.plain.dtype
        self.data_shape = (*self.image_shape[:-2], *self.plain.data_shape)
        if np.isfinite(self.camera.slice_spacing):
            self.slice_spacing = self.camera.slice_spacing

    @classmethod
    def of(
        cls,
        plain: Projector,
        camera: Camera,
        image_shape: tuple[int, ...],
        attenuation: Array | None,
    ) -> Spect:
        """The system with a map that is per unit of the pixel size, for one slice or for all."""
        size, mu = pixel_width(plain), np.empty((0, 0, 0, 0), plain.dtype)
        if attenuation is not None:
            planes = (attenuation * size).astype(plain.dtype)
            if planes.ndim == 2:  # one group serves them all
                planes = np.broadcast_to(planes, (lanes(plain.dtype), *planes.shape))
            mu = interleaved(planes)
        return cls(system_of(plain), camera, image_shape, size, mu)

    def forward(self, images: Array) -> Array:
        return self._sweeps.forward(images, self.mu, self.pixel_size)

    def adjoint(self, data: Array) -> Array:
        return self._sweeps.adjoint(data, self.mu, self.pixel_size)

    def subset(self, views: Array) -> Spect:
        return replace(self, plain=self.plain.subset(views), camera=self.camera.subset(views))

    @functools.cached_property
    def norm(self) -> float:
        return self._power_iteration(np.ones(self.stack_shape()))

    @functools.cached_property
    def diagonal(self) -> float:
        # Deep voxels are the many, and the slowest to converge.
        passed = self._transmission
        return self.plain.diagonal * float(np.quantile(passed[passed > 0], 0.1)) ** 2

    def spectrum(self, in_plane: Array, axial: Array | float = 0.0) -> Array:
        frequency = np.hypot(in_plane, axial / self.camera.slice_spacing)
        return self.plain.spectrum(in_plane) * blur_gain(frequency, self.blur)

    @property
    def blur(self) -> float:
        return self.camera.intercept + self.camera.slope * float(self.camera.radii.mean())

    @property
    def bins_per_pixel(self) -> float:
        return 1.0

    @property
    def directions(self) -> Array | None:
        return self.plain.directions

    def fbp(self, data: Array, window: Window) -> Array:
        return self.plain.fbp(data, window) / self._transmission

    def first_image(self, data: Array, window: Window) -> Array | None:
        images = self.plain.first_image(data, window)
        return None if images is None else images / self._transmission

    @property
    def batch(self) -> int:
        return lanes(self.dtype)

    @functools.cached_property
    def _sweeps(self) -> Sweeps:
        return Sweeps(self.camera, self.plain.image_shape, self.dtype)

    @functools.cached_property
    def _transmission(self) -> Array:
        """The mean share of each voxel's photons that leave the body: Chang's correction."""
        if not self.mu.size:
            return np.ones((1, 1, 1), self.dtype)
        order = np.argsort(self.camera.angles % (2 * np.pi), kind="stable")
        views = order[:: max(len(order) // _CHANG_VIEWS, 1)]
        # A sharp camera so wide that no voxel leaves it.
        wide = 2 * max(self.plain.image_shape) + 4
        camera = replace(
            self.camera.subset(views), bins=wide, center=wide / 2, slope=0.0, intercept=0.0
        )
        ones = np.ones((self.stack_shape()[0], len(views), wide), self.dtype)
        sweeps = Sweeps(camera, self.plain.image_shape, self.dtype)
        return sweeps.adjoint(ones, self.mu, 1 / len(views))


class SpectProjector(Linear):
    """A parallel-hole SPECT camera: line integrals with attenuation and depth-dependent blur.

    The camera is on the side ``(-sin a, cos a)``. Its bins are as wide as the pixels, and as many
    as the image's longer side has. The adjoint is the exact transpose.

    Parameters
    ----------
    angles : (views,) array_like
        In radians, in any order.
    image_shape : (slices, rows, columns) or (rows, columns)
        Voxels are cubes. With two sides, or one slice, there is no blur across slices.
    pixel_size : float
        Its unit is that of all other lengths, and of the integrals.
    attenuation : array_like, optional
        The coefficient in each voxel, per unit of length. A single slice serves them all.
    radius : float or (views,) array_like, optional
        From the axis to the face of the collimator.
    blur : (slope, intercept), optional
        A Gaussian of ``sigma = slope * depth + intercept`` along bins and slices, where the depth
        is from the collimator. What it carries beyond the detector's edges is lost.
    dtype : {"float32", "float64"}

    Examples
    --------
    >>> import numpy as np, fastel
    >>> source = np.zeros((5, 5))
    >>> source[0, 2] = 1  # at the top: half a pixel from one side, and 4.5 from the other
    >>> A = fastel.SpectProjector([0, np.pi], (5, 5), attenuation=np.full((5, 5), 0.2))
    >>> [f"{-np.log(counts):.2f}" for counts in A.forward(source).sum(axis=1)]
    ['0.10', '0.90']
    """

    _system: Spect

    def __init__(
        self,
        angles: ArrayLike,
        image_shape: tuple[int, ...] | int,
        pixel_size: float = 1.0,
        attenuation: ArrayLike | None = None,
        radius: ArrayLike | None = None,
        blur: tuple[float, float] | None = None,
        *,
        dtype: DTypeLike = "float32",
    ) -> None:
        shape = _image_shape(image_shape)
        size = _checks.positive("pixel_size", pixel_size)
        geometry = ParallelBeam(angles, max(shape[-2:]), size)
        plain = Projector(geometry, shape[-2:], size, dtype=dtype)
        _checks.fits_memory("this projector", 4.0 * np.prod(shape) * plain.dtype.itemsize)
        camera = checked_camera(plain, radius, blur, size if shape[:-2] > (1,) else np.inf)
        mu = None if attenuation is None else checked_map(attenuation, shape, size)
        super().__init__(Spect.of(plain, camera, shape, mu))

    @property
    def angles(self) -> Array:
        """Each view's angle, in radians."""
        return self._system.camera.angles.copy()

    @property
    def pixel_size(self) -> float:
        """The width of a voxel and of a bin."""
        return self._system.pixel_size

    def subset(self, views: ArrayLike | slice) -> SpectProjector:
        """The projector of some of the views, chosen by a slice, indices or a mask."""
        return projector_of(self._system.subset(self._view_indices(views)))

    def __repr__(self) -> str:
        effects = ["attenuation"] * bool(self._system.mu.size) + ["blur"] * bool(self._system.blur)
        return (
            f"SpectProjector({self._system.n_views} views, image_shape={self.image_shape}, "
            f"pixel_size={self.pixel_size:g}, with {' and '.join(effects) or 'plain rays'})"
        )


def projector_of(system: Spect) -> SpectProjector:
    """The operator of any such system, whose axis and rows need not be the constructor's."""
    projector = SpectProjector.__new__(SpectProjector)
    Linear.__init__(projector, system)
    return projector


def pixel_width(plain: Projector) -> float:
    """The pixel size of one slice's projector, which is a single number."""
    return float(np.ravel(plain.pixel_size)[-1])


def _image_shape(value: tuple[int, ...] | int) -> tuple[int, ...]:
    sides = tuple(value) if isinstance(value, tuple | list | np.ndarray) else (value, value)
    if len(sides) not in (2, 3):
        raise ValueError(
            f"image_shape must be (slices, rows, columns) or (rows, columns), not {value!r}"
        )
    return tuple(_checks.integer("image_shape", n, maximum=_checks.MAX_SIDE) for n in sides)


def checked_camera(
    plain: Projector, radius: ArrayLike | None, blur: ArrayLike | None, row_pitch: float
) -> Camera:
    """The camera that a caller's lengths describe. ``row_pitch`` is infinite for lone slices."""
    geometry = plain.geometry
    assert isinstance(geometry, ParallelBeam)
    size, views = geometry.detector_spacing, geometry.n_views
    pair = np.zeros(2) if blur is None else _checks.real_array("blur", blur)
    if pair.shape != (2,):
        raise ValueError(f"blur must be a pair (slope, intercept), not {blur!r}")
    slope, intercept = map(float, _checks.non_negative("blur", pair))
    if radius is None and slope:
        raise ValueError("blur grows with the distance from the collimator, so it needs radius")
    radii = np.ones(1) if radius is None else _checks.real_array("radius", radius)
    if radii.shape not in ((), (1,), (views,)):
        raise ValueError(
            f"radius must be one number or one for each of the {views} views, "
            f"but has shape {radii.shape}"
        )
    if radii.min() <= 0:
        raise ValueError(f"radius must be positive, but is as low as {radii.min():g}")
    sigma = (slope * radii.max() + intercept) / size
    if sigma > _WIDEST_BLUR or slope > 1:
        raise ValueError(
            f"blur has a slope of {slope:g} and a sigma of {sigma:g} pixels at the axis: "
            f"it is (slope, intercept), with lengths in the unit of the pixels"
        )
    radii = np.broadcast_to(radii / size, views)
    return Camera(
        geometry.angles, radii, geometry.n_detectors, geometry.center,
        slope, intercept / size, row_pitch / size,
    )  # fmt: skip


def checked_map(attenuation: ArrayLike, shape: tuple[int, ...], pixel_size: float) -> Array:
    """A caller's attenuation map, as one slice or as all."""
    mu = _checks.real_array("attenuation", attenuation)
    _checks.non_negative("attenuation", mu, ": it takes coefficients, not Hounsfield units")
    if mu.shape not in (shape, shape[-2:], (1, *shape[-2:])):
        raise ValueError(
            f"attenuation has shape {mu.shape}, but must be on the image's grid, {shape}"
        )
    depth = pixel_size * max(mu.sum(axis=-1).max(), mu.sum(axis=-2).max())
    if depth > _OPAQUE:
        _checks.warn(
            f"the attenuation along a ray sums to {depth:.3g}, which no photon would pass: it "
            f"must be per unit of pixel_size, such as 0.015 for water if that is in mm"
        )
    return mu.reshape(shape[-2:]) if mu.size == shape[-2] * shape[-1] else mu
