"""The SPECT operator that users hold, and the checks of its arguments."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastel import _checks
from fastel._checks import Array
from fastel._geometry.planar import ParallelBeam
from fastel._projectors.linear import Linear
from fastel._projectors.projector import Projector
from fastel._projectors.spect.sweeps import Camera
from fastel._projectors.spect.system import Spect

_WIDEST_BLUR = 50.0  # pixels of sigma; more is a mistake of units, and would run for hours
_OPAQUE = 20.0  # an optical depth twice that of a large patient at 70 keV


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
        The precision of the work and of its results.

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
        mu = None if attenuation is None else _checked_map(attenuation, shape, size)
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


def _checked_map(attenuation: ArrayLike, shape: tuple[int, ...], pixel_size: float) -> Array:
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
