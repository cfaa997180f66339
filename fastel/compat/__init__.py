"""Drop-in replacements for other libraries' tomography functions."""

from fastel.compat._accelerate import accelerate

__all__ = ["accelerate"]
