"""A penalty's terms across slices."""

from __future__ import annotations

import dataclasses

from fastel._penalties import Builtin, Penalty, couples_slices
from fastel._projectors import System


def axial_weights(penalty: Penalty) -> tuple[float, float]:
    """The weights of first and second differences across slices, over those within one."""
    axial, spacing = getattr(penalty, "axial", 0.0), getattr(penalty, "slice_spacing", 1.0)
    return axial / spacing**2, axial / spacing**4


def axial_share(penalty: Penalty) -> float:
    """How much weaker alpha should be than for slices, as the third direction shares the work."""
    return 1 + min(axial_weights(penalty)[0], 2)


def for_system(penalty: Penalty, A: System) -> Penalty:
    """What a penalty's name means on ``A``: on a volume, its 3D form if it has one."""
    if len(A.image_shape) == 3 and isinstance(penalty, Builtin) and hasattr(penalty, "axial"):
        return dataclasses.replace(penalty, axial=1.0, slice_spacing=A.slice_spacing)  # type: ignore[call-arg]
    return penalty


def slice_wise(penalty: Penalty) -> Penalty:
    """The penalty without those terms."""
    if isinstance(penalty, Builtin) and couples_slices(penalty):
        return dataclasses.replace(penalty, axial=0.0)  # type: ignore[call-arg]
    return penalty
