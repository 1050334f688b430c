"""`least_squares`: its loss, sampled Gauss–Newton steps, and standard errors."""
