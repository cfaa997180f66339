"""Penalties, with their kernels."""

from fastel._penalties.builtin import EL, TV, TVL2, Builtin, Huber, Tikhonov
from fastel._penalties.frozen import Frozen
from fastel._penalties.patch import Patch
from fastel._penalties.protocol import NAMES, Penalty, as_penalty, couples_slices, freeze
from fastel._penalties.relative import RDP

__all__ = [
    "EL",
    "NAMES",
    "RDP",
    "TV",
    "TVL2",
    "Builtin",
    "Frozen",
    "Huber",
    "Patch",
    "Penalty",
    "Tikhonov",
    "as_penalty",
    "couples_slices",
    "freeze",
]
