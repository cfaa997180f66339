"""Readers of scans as instruments and people store them.

`load` has a reader from the table in `formats` find what a file holds. It then settles the axes,
the angles and the flats and darks in the same way for all.
"""
