"""From transmitted intensities to line integrals, and where their axis lies."""
