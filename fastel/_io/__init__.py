"""Readers of scans as instruments and people store them."""

from fastel._io.frames import LazyFrames
from fastel._io.lengths import MILLIMETRES, with_lengths
from fastel._io.load import load
from fastel._io.scan import Scan, Setup, Window

__all__ = ["MILLIMETRES", "LazyFrames", "Scan", "Setup", "Window", "load", "with_lengths"]
