"""The Problem interface, and the paper's problems."""
