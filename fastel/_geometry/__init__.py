"""Where the rays of a scan run."""
