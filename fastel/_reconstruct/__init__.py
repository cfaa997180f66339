"""`reconstruct`, and what it works out from the data."""

from fastel._reconstruct.api import reconstruct
from fastel._reconstruct.calibration import calibrate
from fastel._reconstruct.samples import sample_indices

__all__ = ["calibrate", "reconstruct", "sample_indices"]
