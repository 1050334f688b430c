"""`minimize`: its loss, and its methods for many parameters."""
