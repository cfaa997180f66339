"""A larger grid for an object that leaves the field of view, which else shows as a bright rim."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._geometry import cross
from fastel._projectors import Projector
from fastel._reconstruct.start import line_integrals
from fastel._solvers.misfit import Misfit

_REACH = 1.4  # of the field of view
LOOSER = 10
"""The factor on tolerances. Truncated data fix an image's slow trends only to a few percent, and
those go on drifting long after all else has settled."""


def _reach(A: Projector) -> Array:
    """How far from the axis the rays at each end of the detector pass."""
    first, middle, step = np.split(A.geometry._vectors(), 3, axis=1)
    ends = middle + np.array([-0.5, 0.5])[:, None, None] * A.geometry.n_detectors * step
    rays = ends - first if A.geometry._divergent else first
    return np.median(np.abs(cross(ends, rays)) / np.hypot(rays[..., 0], rays[..., 1]), axis=1)


def field_of_view(A: Projector, margin: int) -> Array | None:
    """On a widened grid, ones where every direction is measured. The rest never settles."""
    if not margin:
        return None
    y, x = (np.arange(n) - (n - 1) / 2 for n in np.add(A.image_shape, 2 * margin))
    return (np.hypot(y[:, None], x) * A.pixel_size <= _reach(A).max()).astype(A.dtype)


def suggest(misfit: Misfit) -> int:
    """The pixels to add on each side, if the data hint that the object may leave the grid."""
    A, data = misfit.model.A, line_integrals(misfit)
    radii = _reach(A)
    # The outermost rays on the grid's rim or the detector's end, whichever comes first.
    radius = min(radii.max(), A.pixel_size * np.hypot(*A.image_shape) / 2 + 2 * A.pixel_size)
    if radius < radii.max():
        inset = np.maximum(radii - radius, 0) / A.geometry._pixel_size()
    else:
        inset = np.zeros(2)
    level = 0.0
    for side, view in zip((0, 1), (data, data[..., ::-1]), strict=True):
        if radii[side] >= 0.8 * radius:  # the near end of an offset detector cuts any object
            rim = view[..., : 2 + int(inset[side])][..., -2:]
            level = max(level, float(rim.mean()) - 3 * float(rim.std()) / np.sqrt(rim.size))
    if level <= 0.03 * np.abs(data).mean():
        return 0
    wanted = radii.max() * (_REACH if not inset.any() else 1.0) / A.pixel_size
    return max(0, int(np.ceil(wanted - min(A.image_shape) / 2)))


def widen(A: Projector, margin: int) -> Projector:
    """The same projector with ``margin`` more pixels on each side."""
    return A._replace(image_shape=tuple(side + 2 * margin for side in A.image_shape))


def pad(images: Array, margin: int, mode: str) -> Array:
    """A copy of a stack on the wider grid."""
    return np.pad(images, ((0, 0), (margin, margin), (margin, margin)), mode)  # type: ignore[call-overload]


def crop(images: Array, margin: int) -> Array:
    """A view of a stack on the caller's grid."""
    return images[:, margin : images.shape[1] - margin, margin : images.shape[2] - margin]
