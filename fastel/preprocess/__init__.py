"""Steps from a detector's frames to a sinogram that is ready to reconstruct.

The usual order is `normalize`, `minus_log`, `fill_missing`, `remove_zingers`,
`remove_air_level`, `find_center`, `remove_stripes`. No step changes its input, and each treats
the slices of a stack alike. NaN marks a missing value until `fill_missing` replaces it.
"""

from fastel.preprocess._air import remove_air_level
from fastel.preprocess._axis.policy import find_center
from fastel.preprocess._bins import EvenBins, resample_bins
from fastel.preprocess._frames import bin_pixels, minus_log, normalize
from fastel.preprocess._pixels import fill_missing, remove_zingers
from fastel.preprocess._stripes import remove_stripes

__all__ = [
    "EvenBins",
    "bin_pixels",
    "fill_missing",
    "find_center",
    "minus_log",
    "normalize",
    "remove_air_level",
    "remove_stripes",
    "remove_zingers",
    "resample_bins",
]
