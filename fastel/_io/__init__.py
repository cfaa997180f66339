"""Files: `read` opens scans, and `write` stores volumes."""

from fastel._io.frames import LazyFrames
from fastel._io.read.formats import read_map
from fastel._io.read.found import AttenuationMap
from fastel._io.read.load import load
from fastel._io.scan import MILLIMETRES, Scan, Setup, Window, with_lengths

__all__ = [
    "MILLIMETRES",
    "AttenuationMap",
    "LazyFrames",
    "Scan",
    "Setup",
    "Window",
    "load",
    "read_map",
    "with_lengths",
]
