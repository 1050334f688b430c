"""Carrying out runs: the executor, its workers, and one job."""
