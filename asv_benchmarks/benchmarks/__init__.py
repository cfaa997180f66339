"""The asv suite: time and peak memory of fastel alone."""
