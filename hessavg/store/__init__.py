"""Run identity, and the files of runs and sweeps."""
