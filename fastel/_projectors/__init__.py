"""Operators: the protocol that solvers know, and the projectors with their kernels."""

from fastel._projectors.linear import Linear, data_stack, image_stack, system_of
from fastel._projectors.projector import Projector, Setup, as_projector, as_system
from fastel._projectors.protocol import System, Window

__all__ = [
    "Linear",
    "Projector",
    "Setup",
    "System",
    "Window",
    "as_projector",
    "as_system",
    "data_stack",
    "image_stack",
    "system_of",
]
