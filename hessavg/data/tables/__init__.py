"""A user's table: from a file as it was saved to the numbers that a model takes."""
