"""Benchmarks and one-off computations."""
