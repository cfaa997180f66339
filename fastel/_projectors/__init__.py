"""Operators: the protocol that solvers know, and the projectors with their kernels."""

from fastel._projectors.linear import Linear, data_stack, image_stack, system_of
from fastel._projectors.projector import Projector, SystemLike, as_projector, as_system
from fastel._projectors.protocol import Apodiser, System

__all__ = [
    "Apodiser",
    "Linear",
    "Projector",
    "System",
    "SystemLike",
    "as_projector",
    "as_system",
    "data_stack",
    "image_stack",
    "system_of",
]
