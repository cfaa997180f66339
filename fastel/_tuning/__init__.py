"""`reconstruct`, and what it works out from the data."""
