"""Solvers and preconditioners."""
