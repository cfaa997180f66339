"""Whole volumes: `plan` cuts them into chunks under a memory budget, `run` solves and stores
those, `workspace` lets a run resume, and `dask` spreads it over workers.

Faults of the user's making are raised as `ValueError`, `OSError`, `MemoryError` or `ImportError`,
with a message of one line. Nothing is imported here, since every solver imports `lazy`.
"""
