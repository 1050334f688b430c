"""A comparison: methods tuned and rerun on one or more problems."""
