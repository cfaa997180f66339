"""Drop-in replacements for other libraries' tomography functions."""
