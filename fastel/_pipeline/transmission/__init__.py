"""The drivers of transmission scans. The pipeline is in `prepare`, the methods in `preprocess`."""
