"""`reconstruct_scan`: from an instrument's files to a checked image. The command prints it."""

from fastel._scan.api import Reconstruction, reconstruct_scan

__all__ = ["Reconstruction", "reconstruct_scan"]
