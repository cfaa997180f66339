"""Readers of scans as instruments and people store them.

`load` has a reader in `formats` find what a file holds, and then settles the axes, the angles and
the flats and darks in the same way for all. `images` has the formats that a series may be made of.
"""

from fastel._io.found import Map
from fastel._io.frames import LazyFrames
from fastel._io.lengths import MILLIMETRES, with_lengths
from fastel._io.load import load
from fastel._io.maps import read_map
from fastel._io.scan import Scan, Setup, Window

__all__ = [
    "MILLIMETRES",
    "LazyFrames",
    "Map",
    "Scan",
    "Setup",
    "Window",
    "load",
    "read_map",
    "with_lengths",
]
