"""`minimize`: a loop over the optimizers that needs no Hydra and writes no files."""
