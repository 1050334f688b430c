"""Readers, downloads and the PDE data generator. Everything here returns NumPy arrays."""
