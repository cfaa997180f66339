"""Penalties, with their kernels."""

from fastel._penalties.builtin import EL, TV, TVL2, Builtin, Huber, Tikhonov
from fastel._penalties.frozen import Frozen
from fastel._penalties.protocol import Penalty, as_penalty, couples_slices, freeze

__all__ = [
    "EL",
    "TV",
    "TVL2",
    "Builtin",
    "Frozen",
    "Huber",
    "Penalty",
    "Tikhonov",
    "as_penalty",
    "couples_slices",
    "freeze",
]
