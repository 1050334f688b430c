"""Which rows form a batch, and how large the next one is."""
