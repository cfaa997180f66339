"""Compilation and its cache, threads, memory and vector values."""
