"""Until the drop-in imports it from its own place."""

from fastel._projectors.redundancy import ray_weights

__all__ = ["ray_weights"]
