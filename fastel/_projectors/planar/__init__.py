"""Projectors and FBP for 2D scans, which serve each slice of a stack."""
