"""Projectors and FDK for scans whose rays cross the slices."""
