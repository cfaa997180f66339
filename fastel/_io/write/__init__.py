"""Stored volumes: their formats, and how an output gets its name only when it is whole."""
