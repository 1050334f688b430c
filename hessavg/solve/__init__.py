"""`minimize` and `least_squares`: loops over the optimizers, with no Hydra and no files."""
