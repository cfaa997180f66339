"""`reconstruct`, and what it works out from the data."""

from fastel._tuning.api import reconstruct
from fastel._tuning.calibration import calibrate
from fastel._tuning.samples import sample_indices

__all__ = ["calibrate", "reconstruct", "sample_indices"]
