"""From a loaded scan and its options to a source of sinograms and a projector.

`kinds.py` lists the kinds of scan. Nothing is imported here, so that the command can read
`flags.py` for its help without waiting for Numba.
"""
