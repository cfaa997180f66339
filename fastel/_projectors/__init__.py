"""Projectors, with their kernels."""

from fastel._projectors.projector import Projector, Setup, as_projector

__all__ = ["Projector", "Setup", "as_projector"]
