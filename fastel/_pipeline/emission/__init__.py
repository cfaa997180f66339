"""PET and SPECT, whose counts are modelled rather than corrected."""
