"""The projector of a parallel-hole gamma camera."""
