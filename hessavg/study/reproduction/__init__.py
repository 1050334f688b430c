"""The runs of the paper's experiments."""
