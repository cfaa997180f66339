"""Whether an image can fit the data, and if not, why."""
