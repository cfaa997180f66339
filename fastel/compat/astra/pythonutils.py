"""Another home of `geom_size`."""

from fastel.compat.astra.functions import geom_size

__all__ = ["geom_size"]
