"""Fast regularised tomographic reconstruction on multicore CPUs."""

from fastel._version import __version__

__all__ = ["__version__"]
