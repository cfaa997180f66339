"""fastel beside ASTRA, scikit-image and svmbir, in one run."""
