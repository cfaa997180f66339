"""Readers of scans as instruments and people store them."""

from fastel._io.load import load
from fastel._io.scan import Scan

__all__ = ["Scan", "load"]
