"""Projectors, with their kernels."""

from fastel._projectors.projector import Projector, Setup, as_projector, as_stack

__all__ = ["Projector", "Setup", "as_projector", "as_stack"]
