"""Cone-beam scans, whose frames go whole to a 3D projector."""
