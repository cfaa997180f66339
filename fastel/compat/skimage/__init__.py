"""``radon``, ``iradon`` and ``iradon_sart`` with the numbers of scikit-image 0.26, sooner.

The conventions are scikit-image's: sinograms are ``(detectors, views)``, angles are in degrees,
and the axis is at index ``n // 2``. scikit-image itself is not needed.
"""

from fastel.compat.skimage._iradon import _sinogram_circle_to_square as _sinogram_circle_to_square
from fastel.compat.skimage._iradon import iradon
from fastel.compat.skimage._radon import radon
from fastel.compat.skimage._sart import iradon_sart, order_angles_golden_ratio

__all__ = ["iradon", "iradon_sart", "order_angles_golden_ratio", "radon"]
