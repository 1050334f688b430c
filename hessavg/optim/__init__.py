"""Curvature estimators, averaging and the optimizers. Imports JAX and Optax only."""
